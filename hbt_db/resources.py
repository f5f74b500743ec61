"""Where the files that ship with the package are."""

from pathlib import Path

_PACKAGE = Path(__file__).parent
# A wheel carries the top-level folders inside the package; a checkout has them beside it.
_ROOT = _PACKAGE / "_shipped" if (_PACKAGE / "_shipped").is_dir() else _PACKAGE.parent

SCHEMA = _ROOT / "schema"
MIGRATIONS = _ROOT / "migrations"
QUERIES = _ROOT / "queries"
EXAMPLE_RUN = _PACKAGE / "example"
EXAMPLE_HYDRO_RUN = _PACKAGE / "example_hydro"  # with gas and stars

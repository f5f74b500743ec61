"""Which finder wrote a file or a folder."""

from pathlib import Path

from hbt_db.compare.finders.base import Finder
from hbt_db.compare.finders.consistent_trees import ConsistentTreesFinder
from hbt_db.compare.finders.hbt_plus import HbtPlusFinder
from hbt_db.compare.finders.own import OwnFinder
from hbt_db.compare.finders.subfind import SubfindFinder
from hbt_db.compare.finders.sublink import SubLinkFinder
from hbt_db.compare.finders.table import TableFinder
from hbt_db.errors import HbtError

FINDERS: dict[str, type[Finder]] = {
    "consistent-trees": ConsistentTreesFinder,
    "sublink": SubLinkFinder,
    "subfind": SubfindFinder,
    "hbt-plus": HbtPlusFinder,
    "hbt-db": OwnFinder,
    "table": TableFinder,
}
_OTHER_NAMES = {"rockstar": "consistent-trees", "hbt-herons": "hbt-plus", "gadget4": "subfind"}


def choose_finder(path: Path, finder: str | None, but: str) -> str:
    """The name of the one that was asked for, or else of the one whose files these are."""
    choices = [name for name in FINDERS if name != but]
    if finder is not None and (finder := _OTHER_NAMES.get(finder.lower(), finder.lower())) not in choices:
        raise HbtError(f"{finder!r} is not a finder that this command reads.\nChoose {', '.join(choices)}.")
    if not path.exists():
        raise HbtError(f"{path}: no such file or folder.\nCheck the name.")
    if finder is not None:
        return finder
    fitting = {name for name in choices if FINDERS[name].recognises(path)}
    if "sublink" in fitting:  # it lies beside the catalogues that it was made from
        fitting.discard("subfind")
    if "consistent-trees" in fitting:
        fitting.discard("table")
    if len(fitting) != 1:
        cause = (
            f"the output of {' and '.join(sorted(fitting))}" if fitting else "no output that is recognised"
        )
        raise HbtError(f"{path}: holds {cause}.\nName one with --finder: {', '.join(choices)}.")
    return fitting.pop()

"""One export: its options, the formats that take each, and what every format is given."""

from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Literal

from duckdb import DuckDBPyConnection

from hbt_db.errors import HbtError
from hbt_db.export.summary import ExportSummary
from hbt_db.progress import ProgressDisplay
from hbt_db.settings.values import parse_named
from hbt_db.settings.words import did_you_mean
from hbt_db.store.text import literal

_WITH_IDS, _CONE, _TABLES = ("lhalotree", "lhalotree-hdf5", "gadget4"), ("light-cone",), ("parquet", "duckdb")
_TREES = (*_WITH_IDS, "consistent-trees", "galacticus", "shark")
_OF_FORESTS = (*_TREES, "hlist", *_TABLES)
FORMATS = (*_TREES, "hlist", *_CONE, *_TABLES)


def _option(default: Any, formats: tuple[str, ...], **bounds: float) -> Any:
    return field(default=default, metadata={"formats": formats, "bounds": bounds})


@dataclass(frozen=True)
class Options:
    """`hbt-db export --help` explains them."""

    files: int = _option(1, _TREES, low=1)
    min_root_mass: float | None = _option(None, _OF_FORESTS, low=0)
    max_root_mass: float | None = _option(None, _OF_FORESTS, low=0)
    tracks: tuple[int, ...] | None = _option(None, _OF_FORESTS)
    max_contamination: float | None = _option(None, FORMATS, low=0, high=1)
    snapshots: Any = _option(None, _TABLES)  # noqa: RUF009
    track_ids: bool = _option(False, _WITH_IDS)
    drop_never_central: bool = _option(False, _TREES)
    orphans: bool = _option(False, ("hlist",))
    mass: Literal["bound", "retained"] = _option("bound", (*_TREES, "hlist"))
    max_redshift: float | None = _option(None, _CONE, above=0)
    min_redshift: float | None = _option(None, _CONE, low=0)
    observer: tuple[float, ...] = _option((0, 0, 0), _CONE)
    direction: tuple[float, ...] = _option((0, 0), _CONE)
    radius: float = _option(180, _CONE, above=0, high=180)
    min_peak_mass: float = _option(0, _CONE, low=0)
    overwrite: bool = _option(False, FORMATS)
    progress: bool = _option(False, FORMATS)

    @property
    def selection(self) -> dict[str, Any]:
        """Those that choose forests."""
        names = ("min_root_mass", "max_root_mass", "tracks", "max_contamination")
        return {name: getattr(self, name) for name in names}

    @property
    def takes_all_forests(self) -> bool:
        return set(self.selection.values()) == {None}

    def of(self, format: str) -> dict[str, Any]:
        """Those that the format takes."""
        return {
            each.name: getattr(self, each.name) for each in fields(self) if format in each.metadata["formats"]
        }


def parse_options(output: Path, format: str, given: dict[str, Any]) -> Options:
    if format not in FORMATS:
        raise HbtError(
            f"{output}: {format!r} is not an export format.{did_you_mean(format, FORMATS)}\n"
            f"Choose from {', '.join(FORMATS)}."
        )
    known, values = {each.name: each for each in fields(Options)}, {}
    for name, value in given.items():
        if name not in known:
            raise HbtError(f"{output}: {name} is not an option.{did_you_mean(name, known)}\nLeave it out.")
        if value is None:
            continue
        kind, formats, bounds = known[name].type, *known[name].metadata.values()
        values[name] = value if kind is Any else parse_named(f"{output}: {name}", kind, value, **bounds)
        if format not in formats and values[name] != known[name].default:
            raise HbtError(f"{output}: {name} applies to {', '.join(formats)}, not {format}.\nLeave it out.")
    return Options(**values)


@dataclass(frozen=True)
class Job:
    connection: DuckDBPyConnection
    catalogue: Path
    options: Options
    draft: Path  # where files are written; summary.folder is where they end up
    summary: ExportSummary
    display: ProgressDisplay

    def __post_init__(self) -> None:
        """DuckDB spills beside the draft, rather than in a /tmp that may be small."""
        self.connection.execute(f"SET temp_directory = {literal(self.draft.resolve().with_name('spill'))}")

    def refusal(self, cause: str, remedy: str) -> HbtError:
        return HbtError(f"{self.catalogue}: {cause}.\n{remedy}.")

"""An export's options, and the formats that take each."""

from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Literal

from hbt_db.errors import HbtError
from hbt_db.export.formats import TREE_WRITERS
from hbt_db.export.selection import Selection
from hbt_db.settings.values import parse_value
from hbt_db.settings.words import did_you_mean

_TREES, _CONE, _TABLES = tuple(TREE_WRITERS), ("light-cone",), ("parquet", "duckdb")
_OF_FORESTS = (*_TREES, "hlist", *_TABLES)
_WITH_IDS = tuple(name for name, writer in TREE_WRITERS.items() if writer.has_particle_ids)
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
    def selection(self) -> Selection:
        tracks = None if self.tracks is None else list(self.tracks)
        return Selection(self.min_root_mass, self.max_root_mass, tracks, self.max_contamination)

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
        option = known[name]
        try:
            values[name] = (
                value if option.type is Any else parse_value(option.type, value, **option.metadata["bounds"])
            )
            _check_length(name, values[name])
        except ValueError as wanted:
            raise HbtError(f"{output}: {name} cannot be {value!r}.\nGive {wanted}.") from None
        formats = option.metadata["formats"]
        if format not in formats and values[name] != option.default:
            raise HbtError(f"{output}: {name} applies to {', '.join(formats)}, not {format}.\nLeave it out.")
    return Options(**values)


def _check_length(name: str, values: Any) -> None:
    if name == "tracks" and values == ():
        raise ValueError("one or more values of track_id")
    if name == "observer" and len(values) != 3:
        raise ValueError("three coordinates in Mpc/h, such as 10,20,30")
    if name == "direction" and (len(values) != 2 or abs(values[1]) > 90):
        raise ValueError("a right ascension and a declination in degrees, such as 150,2.2")

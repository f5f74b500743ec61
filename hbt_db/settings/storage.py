"""Settings of what the catalogue keeps. They change no physics."""

from dataclasses import dataclass
from typing import Literal

from hbt_db.errors import HbtError
from hbt_db.settings.physics import setting
from hbt_db.settings.ranges import SnapshotRange, parse_range

_WORDS = ("all", "last", "none")


@dataclass(frozen=True)
class Storage:
    particle_lists: str = setting(
        "all", "Snapshots whose particle lists are kept: all, last, none, or numbers and ranges"
    )
    particle_store: Literal["file", "folder"] = setting(
        "file", "Where particle lists go: into the catalogue, or into Parquet files in a folder beside it"
    )

    def __post_init__(self) -> None:
        try:
            self.ranges()
        except ValueError as error:
            raise HbtError(
                f"particle_lists: {error}.\nGive all, last, none, or a list such as 10,20:30,last."
            ) from None

    def _choices(self) -> list[str]:
        return [choice.strip().lower() for choice in self.particle_lists.split(",")]

    def ranges(self) -> dict[str, SnapshotRange]:
        """The numbers and ranges among `particle_lists`, by their text."""
        return {choice: parse_range(choice) for choice in self._choices() if choice not in _WORDS}

    def keeps(self, snapshot: int, is_last: bool) -> bool:
        """Whether every subhalo's particle list is stored at this snapshot."""
        is_named = any(span.holds(snapshot) for span in self.ranges().values())
        return is_named or "all" in self._choices() or (is_last and "last" in self._choices())

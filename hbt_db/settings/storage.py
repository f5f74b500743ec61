"""Settings of what the catalogue keeps. They change no physics."""

from dataclasses import dataclass
from typing import Literal

from hbt_db.errors import HbtError
from hbt_db.settings.physics import setting
from hbt_db.settings.ranges import parse_range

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
            for choice in self._choices():
                if choice not in _WORDS:
                    parse_range(choice)
        except ValueError as error:
            raise HbtError(
                f"particle_lists: {error}.\nGive all, last, none, or a list such as 10,20:30,last."
            ) from None

    def _choices(self) -> list[str]:
        return [choice.strip().lower() for choice in self.particle_lists.split(",")]

    def keeps(self, snapshot: int, is_last: bool) -> bool:
        """Whether every subhalo's particle list is stored at this snapshot."""
        words = {"all": True, "last": is_last, "none": False}
        return any(
            words[choice] if choice in words else parse_range(choice).holds(snapshot)
            for choice in self._choices()
        )

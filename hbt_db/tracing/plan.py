"""What one pass of a trace is to do."""

from dataclasses import dataclass

from hbt_db.settings import Settings
from hbt_db.snapshots import Run


@dataclass(frozen=True)
class Plan:
    run: Run
    numbers: list[int]
    settings: Settings
    more_may_come: bool = False  # while following a simulation that has not ended

    @property
    def final_number(self) -> int | None:
        """The snapshot that particle_lists=last means."""
        return None if self.more_may_come or not self.numbers else self.numbers[-1]

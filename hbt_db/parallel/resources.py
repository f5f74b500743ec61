"""What the user has given a command to work with."""

import os
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

from hbt_db.compute.machine import LIMIT_VARIABLE, available_cores, describe_size, memory_limit
from hbt_db.errors import HbtError

LEAST_LIMIT = 600_000_000
_LIMIT_PER_THREAD = 200_000_000


@dataclass(frozen=True)
class Resources:
    scheduler: str | None = None
    workers: int | None = None
    client: Any = None
    threads: int | None = None  # on Dask, of each worker
    memory: str | int | None = None  # such as "4GB"; local workers share it with the command
    scratch: str | os.PathLike[str] | None = None  # by default, the catalogue's folder

    def __post_init__(self) -> None:
        if sum(choice is not None for choice in (self.scheduler, self.workers, self.client)) > 1:
            raise HbtError(
                "More than one Dask cluster was named.\nGive one of --scheduler, --workers and client."
            )
        for name, count in (("threads", self.threads), ("workers", self.workers)):
            if count is not None and count < 1:
                raise HbtError(f"{name} cannot be {count}.\nGive 1 or more.")
        if self.scheduler is not None and not str(self.scheduler).strip():
            raise HbtError("The scheduler's address is empty.\nGive one such as tcp://HOST:8786.")
        if self.uses_dask and find_spec("distributed") is None:
            raise HbtError("Dask is not installed.\nInstall it with: pip install 'hbt-db[dask]'")
        if self.limit < LEAST_LIMIT:
            shared = f", shared with {self.workers} workers," if self.workers else ""
            raise HbtError(
                f"The memory limit{shared} leaves this process {describe_size(self.limit)}, but it needs "
                f"{describe_size(LEAST_LIMIT)} or more.\n"
                f"Allow more, with --memory, {LIMIT_VARIABLE} or the batch job."
            )

    @property
    def limit(self) -> int:
        """The bytes for this process, and for each local worker."""
        return memory_limit(self.memory) // (1 + (self.workers or 0))

    @property
    def own_threads(self) -> int:
        """Each has memory of its own, so a small limit feeds only a few."""
        wanted = available_cores() if self.uses_dask else self.threads or available_cores()
        return min(wanted, self.limit // _LIMIT_PER_THREAD)

    @property
    def uses_dask(self) -> bool:
        return not (self.scheduler is None and self.workers is None and self.client is None)

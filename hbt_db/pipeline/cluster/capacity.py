"""Says beforehand what will not fit the workers, rather than let them be killed one by one."""

from dataclasses import dataclass

import numpy as np

from hbt_db.compute.arrays import I64
from hbt_db.compute.id_index import MAX_PARTICLES
from hbt_db.errors import HbtError
from hbt_db.pipeline.cluster.crew import Member

# Low estimates, from dark matter in single precision, so that what would fit is not refused.
_IDLE_BYTES = 150_000_000
_BYTES_PER_SLICE_PARTICLE = 100  # two snapshots, and their directories
_BYTES_PER_HOST_PARTICLE = 160

_LOTS_PER_SLICE = 8
_LOT_LIMITS = 1 << 18, 1 << 22


def _size(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:.0f} MB"


@dataclass(frozen=True)
class Capacity:
    origin: str
    members: dict[str, Member]
    n_particles: int

    @property
    def _slice_size(self) -> int:
        return -(-self.n_particles // len(self.members))

    def _need(self, host_size: int) -> int:
        return (
            _IDLE_BYTES + self._slice_size * _BYTES_PER_SLICE_PARTICLE + host_size * _BYTES_PER_HOST_PARTICLE
        )

    def require_room_for_slices(self) -> None:
        smallest = min(member.memory for member in self.members.values())
        start = (
            f"{self.origin}: each of {len(self.members)} workers would take {self._slice_size:,} particles"
        )
        if self._slice_size > MAX_PARTICLES // 2:  # a worker's lists and neighbours may outnumber its slice
            raise HbtError(f"{start}, but can count only {MAX_PARTICLES // 2:,}.\nUse more workers.")
        if self._need(0) > smallest:
            raise HbtError(
                f"{start}, which need {_size(self._need(0))} of memory or more, but one has "
                f"{_size(smallest)}.\nUse more workers, or give each more memory: "
                "the largest host must also fit one worker."
            )

    def require_room_for_hosts(self, host_ids: I64, sizes: I64) -> None:
        size, most = int(sizes.max(initial=0)), max(member.memory for member in self.members.values())
        if size <= MAX_PARTICLES and self._need(size) <= most:
            return
        unit = int(np.argmax(sizes))
        name = f"host {host_ids[unit]}" if unit < len(host_ids) else "a quasi-halo"
        start = f"{self.origin}: the largest host must fit one worker, but {name} has {size:,} particles"
        if size > MAX_PARTICLES:
            raise HbtError(f"{start}, above the limit of {MAX_PARTICLES:,}.\nCheck the run's FoF groups.")
        raise HbtError(
            f"{start}, for which a worker needs {_size(self._need(size))} of memory or more; "
            f"the largest has {_size(most)}.\nGive a worker more memory, then repeat the command to go on."
        )

    def largest_lot(self) -> int:
        """So that any worker can run one on each of its threads. A larger host is a lot by itself."""
        room = min((member.memory - self._need(0)) // member.threads for member in self.members.values())
        modest = int(np.clip(self._slice_size // _LOTS_PER_SLICE, *_LOT_LIMITS))
        return max(1, min(modest, room // (2 * _BYTES_PER_HOST_PARTICLE)))  # a lot may come to twice its aim

    def workers_for(self, lot_size: int) -> tuple[str, ...]:
        need = min(self._need(lot_size), max(member.memory for member in self.members.values()))
        return tuple(address for address, member in self.members.items() if member.memory >= need)

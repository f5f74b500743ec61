"""The cores and memory that this process may use, within any limits of its container or batch job."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from hbt_db.errors import HbtError

LIMIT_VARIABLE = "HBT_DB_MEMORY_LIMIT"

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def _limits(controller: str, *names: str) -> Iterator[list[int]]:
    """The numbers in these files of our control group, and of each above it that sets a limit."""
    try:
        lines = _MEMBERSHIP.read_text().splitlines()
    except OSError:  # not Linux
        return
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if controllers and controller not in controllers.split(","):
            continue
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):  # no such file, or "max"
                text = " ".join((_CGROUPS / controllers / folder / name).read_text() for name in names)
                numbers = [int(word) for word in text.split()]
                if min(numbers) > 0:
                    yield numbers


def _from_slurm(name: str) -> int:
    """0 if it sets no limit, as when a job has asked for all of a node's memory."""
    value = os.environ.get(f"SLURM_{name}", "")
    return int(value) if value.isdecimal() else 0


def available_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quotas = [*_limits("cpu", "cpu.max"), *_limits("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")]
    of_job = _from_slurm("CPUS_ON_NODE") or cores
    return min([cores, of_job, *(math.ceil(quota / period) for quota, period in quotas)])


def available_memory() -> int:
    """The bytes that the machine, the container and the batch job allow."""
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    limits = [*_limits("memory", "memory.max"), *_limits("memory", "memory.limit_in_bytes")]
    megabytes = _from_slurm("MEM_PER_NODE") or _from_slurm("MEM_PER_CPU") * _from_slurm("CPUS_ON_NODE")
    return min([physical, megabytes << 20 or physical, *(limit for [limit] in limits)])


def memory_limit(given: str | int | None = None) -> int:
    """The bytes that a command may use: what is given, else HBT_DB_MEMORY_LIMIT, within what is available."""
    size = os.environ.get(LIMIT_VARIABLE) or None if given is None else given
    if size is None:
        return available_memory()
    from pydantic import ByteSize, TypeAdapter  # slow to import, and most queries need none of it

    with suppress(ValueError):
        if n_bytes := TypeAdapter(ByteSize).validate_python(size):
            return min(int(n_bytes), available_memory())
    name = LIMIT_VARIABLE if given is None else "memory"
    raise HbtError(f"{name}: {size!r} is not a size.\nWrite it like 4GB.")


def describe_size(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:.0f} MB"

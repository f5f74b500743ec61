"""Says beforehand if the workers would give other answers than this process, or would run out of memory."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from distributed import Client

from hbt_db.compute.arrays import Array
from hbt_db.compute.id_index import MAX_PARTICLES
from hbt_db.compute.machine import describe_size
from hbt_db.errors import HbtError, HbtWarning
from hbt_db.parallel.clusters import Cluster
from hbt_db.parallel.executor import LEAST_ROOM, PROGRAM_BYTES
from hbt_db.parallel.scratch import Kept, Scratch

_SHARE_BEFORE_PAUSE = 0.8  # of its memory limit, above which Dask gives a worker no tasks

# Low estimates, from dark matter in single precision, so that what would fit is not refused.
_IDLE_BYTES = 150_000_000
_BYTES_PER_SLICE_PARTICLE = 80
_BYTES_PER_HOST_PARTICLE = 160


def _inspector() -> Callable[[], dict[str, Any]]:
    """A function that is pickled by value, since a worker may have another hbt-db or none."""

    def inspect() -> dict[str, Any]:
        import hashlib
        import importlib
        import pathlib

        software: dict[str, str | None] = {}
        for name in ("hbt_db", "numba", "numpy", "distributed"):
            try:
                software[name] = importlib.import_module(name).__version__
            except ImportError:
                return {"software": {name: None}}
        import llvmlite.binding

        digest = hashlib.sha256()
        for path in sorted(pathlib.Path(importlib.import_module("hbt_db").__path__[0]).rglob("*.py")):
            digest.update(path.read_bytes())
        return {
            "software": software | {"hbt_db source code": digest.hexdigest()[:12]},
            "cpu": llvmlite.binding.get_host_cpu_name(),
            "memory": importlib.import_module("psutil").virtual_memory().total,
        }

    return inspect


def _require_same_software(address: str, theirs: dict[str, Any], ours: dict[str, Any]) -> None:
    for name, version in theirs.items():
        if version != ours[name]:
            shown = name.replace("hbt_db", "hbt-db")
            found = f"{shown} version {version}" if version else f"no {shown}"
            raise HbtError(
                f"The Dask worker at {address}: has {found}, but this process has version {ours[name]}.\n"
                "Start the workers from the same Python environment as this command."
            )


def _trouble_reading(run: Any, first: int, last: int) -> str | None:
    """Read the first particle of one snapshot and the last of another."""
    try:
        run.read(first, 0, run.epoch(first).n_particles, groups=False)
        count = run.epoch(last).n_particles
        run.read(last, count - 1, count, groups=False)
    except (HbtError, OSError) as error:
        return str(error).splitlines()[0].rstrip(".")
    return None


def _size(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:.0f} MB"


@dataclass(frozen=True)
class Workers:
    addresses: list[str]
    threads: list[int]
    memory: list[int]

    def _need(self, n_particles: int, host_size: int) -> float:
        own = n_particles / len(self.addresses) * _BYTES_PER_SLICE_PARTICLE
        return _IDLE_BYTES + own + host_size * _BYTES_PER_HOST_PARTICLE

    def have_room_to_overlap(self, n_particles: int) -> bool:
        return 4 * self._need(n_particles, 0) < min(self.memory)

    def require_room_for_slices(self, origin: str, n_particles: int) -> None:
        each = -(-n_particles // len(self.addresses))
        start = f"{origin}: each of {len(self.addresses)} workers would take {each:,} particles"
        if each > MAX_PARTICLES // 2:  # a worker's members and neighbours may outnumber its slice
            raise HbtError(f"{start}, but can count only {MAX_PARTICLES // 2:,}.\nUse more workers.")
        if self._need(n_particles, 0) > min(self.memory):
            raise HbtError(
                f"{start}, which need {_size(self._need(n_particles, 0))} of memory or more, but one has "
                f"{_size(min(self.memory))}.\nUse more workers, or give each more memory: "
                "the largest host must also fit one worker."
            )

    def require_room_for_hosts(self, origin: str, group_ids: Array, sizes: Array) -> None:
        size = int(sizes.max(initial=0))
        need = self._need(0, size)
        if size <= MAX_PARTICLES and need <= max(self.memory):
            return
        host = int(np.argmax(sizes))
        name = f"host {group_ids[host]}" if host < len(group_ids) else "a quasi-halo"
        start = f"{origin}: the largest host must fit one worker, but {name} has {size:,} particles"
        if size > MAX_PARTICLES:
            raise HbtError(f"{start}, above the limit of {MAX_PARTICLES:,}.\nCheck the run's FoF groups.")
        raise HbtError(
            f"{start}, for which a worker needs {_size(need)} of memory or more; the largest has "
            f"{_size(max(self.memory))}.\nGive a worker more memory, then repeat the command to go on."
        )


def vet_workers(client: Client, run: Any, *numbers: int) -> Workers:
    """The cluster's present workers, once each has proved that it can trace these snapshots."""
    known = client.scheduler_info(n_workers=-1)["workers"]
    ours, reports = _inspector()(), client.run(_inspector(), workers=list(known))
    for address, report in reports.items():
        _require_same_software(address, report["software"], ours["software"])
    if len(cpus := {report["cpu"] for report in reports.values()}) > 1:
        message = f"The Dask workers have different CPUs ({', '.join(sorted(cpus))}), so rounding will vary."
        warnings.warn(message, HbtWarning, stacklevel=2)
    troubles = client.run(_trouble_reading, run, numbers[0], numbers[-1], workers=list(known))
    for address, trouble in troubles.items():
        if trouble:
            raise HbtError(
                f"{run.path}: the Dask worker at {address} cannot read these input files ({trouble}).\n"
                "Put the run on a shared file system, where every worker finds it under this path."
            )
    addresses = sorted(reports)
    return Workers(
        addresses,
        threads=[known[address]["nthreads"] for address in addresses],
        memory=[known[address]["memory_limit"] or reports[address]["memory"] for address in addresses],
    )


def _trouble_with(check: Callable[[], object], probe: Kept[None]) -> str | None:
    for what, attempt in (("input files", check), ("scratch folder", probe.load)):
        try:
            attempt()
        except (HbtError, OSError) as error:
            return f"the {what} ({str(error).splitlines()[0].rstrip('.')})"
    return None


def _vet(cluster: Cluster, addresses: list[str], scratch: Scratch, check: Callable[[], object]) -> None:
    ours, reports = _inspector()(), cluster.client.run(_inspector(), workers=addresses)
    for address, report in reports.items():
        _require_same_software(address, report["software"], ours["software"])
    if len(cpus := {report["cpu"] for report in reports.values()}) > 1:
        message = f"The Dask workers have different CPUs ({', '.join(sorted(cpus))}), so rounding will vary."
        warnings.warn(message, HbtWarning, stacklevel=2)
    probe = scratch.shelf().keep(None)
    for address, trouble in cluster.client.run(_trouble_with, check, probe, workers=addresses).items():
        if trouble:
            raise HbtError(
                f"The Dask worker at {address}: cannot read {trouble}.\n"
                "Put the run and --scratch on a shared file system, where every worker finds the same paths."
            )


def _room_of(address: str, memory: int) -> int:
    if memory < PROGRAM_BYTES + LEAST_ROOM:
        raise HbtError(
            f"The Dask worker at {address}: may use only {describe_size(memory)} of memory.\n"
            "Use fewer and larger workers, or allow more with --memory."
        )
    return memory - PROGRAM_BYTES


def vet_cluster(
    cluster: Cluster, vetted: dict[str, int], scratch: Scratch, check: Callable[[], object]
) -> dict[str, int]:
    """The bytes for a task on each of the workers that there now are."""
    while True:
        present = cluster.await_workers()
        if new := [address for address in present if address not in vetted]:
            try:
                _vet(cluster, new, scratch, check)
            except OSError:
                if set(new) <= set(cluster.await_workers()):
                    raise
                continue  # one was lost meanwhile
        return {
            address: _room_of(
                address, int(_SHARE_BEFORE_PAUSE * worker["memory_limit"]) or cluster.default_memory
            )
            for address, worker in present.items()
        }

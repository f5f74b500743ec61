"""Says beforehand if the workers would give other answers than this process, or have too little memory."""

import warnings
from collections.abc import Callable
from typing import Any

from hbt_db.compute.machine import describe_size
from hbt_db.errors import HbtError, HbtWarning
from hbt_db.parallel.clusters import Cluster
from hbt_db.parallel.executor import LEAST_ROOM, PROGRAM_BYTES
from hbt_db.parallel.scratch import Kept, Scratch

_SHARE_BEFORE_PAUSE = 0.8  # of its memory limit, above which Dask gives a worker no tasks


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
    present = cluster.await_workers()
    if new := [address for address in present if address not in vetted]:
        _vet(cluster, new, scratch, check)
    return {
        address: _room_of(
            address, int(_SHARE_BEFORE_PAUSE * worker["memory_limit"]) or cluster.resources.limit
        )
        for address, worker in present.items()
    }

"""Makes sure that a worker will give the answers that this process would."""

from collections.abc import Callable
from typing import Any

from hbt_db.errors import HbtError
from hbt_db.pipeline.cluster.station import Station


def inspector() -> Callable[..., dict[str, Any]]:
    """A function that is pickled by value, since a worker may have another hbt-db or none."""

    def inspect(dask_worker: Any = None) -> dict[str, Any]:
        import hashlib
        import importlib
        import pathlib

        import psutil

        software: dict[str, str | None] = {}
        for name in ("hbt_db", "numba", "numpy", "distributed"):
            try:
                software[name] = importlib.import_module(name).__version__
            except ImportError:
                software[name] = None
        if None in software.values():
            return {"software": software}
        import llvmlite.binding

        digest, package = hashlib.sha256(), importlib.import_module("hbt_db")
        for path in sorted(pathlib.Path(package.__path__[0]).rglob("*.py")):
            digest.update(path.read_bytes())
        limit = dask_worker and dask_worker.memory_manager.memory_limit
        return {
            "software": software | {"hbt_db source code": digest.hexdigest()[:12]},
            "cpu": llvmlite.binding.get_host_cpu_name(),
            "threads": dask_worker and dask_worker.state.nthreads,
            "memory": limit or psutil.virtual_memory().total,
        }

    return inspect


def require_same_software(address: str, theirs: dict[str, Any], ours: dict[str, Any]) -> None:
    for name, version in theirs["software"].items():
        if version != (expected := ours["software"][name]):
            name = name.replace("hbt_db", "hbt-db")
            found = f"{name} version {version}" if version else f"no {name}"
            raise HbtError(
                f"The Dask worker at {address}: has {found}, but this process has version {expected}.\n"
                "Start the workers from the same Python environment as this command."
            )


def require_input(station: Station, numbers: list[int]) -> None:
    """Read one particle from either end of these snapshots."""
    run = station.run
    try:
        for number in numbers:
            count = run.epoch(number).n_particles
            for piece in (0, count - 1):
                run.read(number, piece, count, groups=False)
    except (HbtError, OSError) as error:
        raise HbtError(
            f"{run.path}: the Dask worker at {station.address} cannot read these input files "
            f"({str(error).splitlines()[0].rstrip('.')}).\n"
            "Put the run on a shared file system, where every worker finds it under this path."
        ) from None

"""Compiles kernels, and caches them where the user can write.

None uses fastmath, so a sum is rounded alike wherever its code is inlined, fresh or cached.
"""

import hashlib
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import overload

from hbt_db.compute.cache_lock import CacheLock

Function = TypeVar("Function", bound=Callable[..., Any])

JIT_DISABLED = bool(cast(Any, numba.config).DISABLE_JIT)
_ALWAYS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_BARE: dict[str, Any] = {"_nrt": False}

_CACHE_LOCK = CacheLock()
_CACHE_BYTES = 50_000_000
_KERNEL_BYTES = 500_000

_PACKAGE = Path(__file__).parents[1]
# Kernels compile in functions and constants from their own folder, and from these.
_SHARED_FOLDERS = ("model", "compute", "spatial", "engine")


@cache
def cache_folder(area: str) -> Path | None:
    """A writable folder named after all the sources that an area's kernels can use, if there is one.

    numba's own cache misses an edit to a callee or a constant in another file.
    """
    digest = hashlib.sha256(numba.__version__.encode())
    for name in sorted({*_SHARED_FOLDERS, area}):
        for path in sorted((_PACKAGE / name).rglob("*.py")):
            digest.update(path.read_bytes())
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    roots = [
        os.environ.get("NUMBA_CACHE_DIR"),
        f"{user_cache}/hbt-db",
        f"{tempfile.gettempdir()}/hbt-db-{os.getuid()}",
    ]
    for root in map(Path, filter(None, roots)):
        folder = root / digest.hexdigest()[:16]
        with suppress(OSError):
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            folder.mkdir(exist_ok=True)
            # The cache holds pickles, so another user's folder is not to be trusted.
            if folder.stat().st_uid == os.getuid():
                _require_room(folder)
                return folder
    return None


def _is_filled(folder: Path | None) -> bool:
    return folder is not None and any(folder.glob("*/*.nbi"))


def must_compile() -> bool:
    """Whether no trace has cached its kernels yet."""
    return not (JIT_DISABLED or _is_filled(cache_folder("engine")))


@cache
def _require_room(folder: Path) -> None:
    """Only writing shows a quota, and numba lets a failed save end the program."""
    trial = folder / f"trial-{os.urandom(8).hex()}"
    try:
        with open(trial, "wb") as file:
            file.write(bytes(_KERNEL_BYTES if _is_filled(folder) else _CACHE_BYTES))
    finally:
        trial.unlink(missing_ok=True)


def _compile(function: Function, is_cached: bool = False, **options: Any) -> Function:
    config: Any = numba.config
    area = function.__module__.removeprefix("hbt_db.").partition(".")[0]
    folder = cache_folder(area) if is_cached else None
    previous = config.CACHE_DIR  # numba reads it as a function is decorated
    config.CACHE_DIR = str(folder or previous)
    try:
        compiled = numba.njit(cache=folder is not None, **_ALWAYS, **options)(function)
    finally:
        config.CACHE_DIR = previous
    if folder is not None:
        _CACHE_LOCK.folders[compiled] = folder
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """A cached kernel with strict IEEE arithmetic, which releases the GIL."""
    return _compile(function, is_cached=True)


def subroutine(function: Function) -> Function:
    """Called by kernels only, so it needs no Python wrapper and compiles sooner."""
    return _compile(function, no_cpython_wrapper=True)


def bare_kernel(function: Function) -> Function:
    """A `kernel` that creates no arrays, and so is spared reference counts, for which threads contend."""
    return _compile(function, is_cached=True, **_BARE)


def inline(function: Function) -> Function:
    """A few lines that bare kernels share. Python must never call them, and so no `either_way` function."""
    return _compile(function, no_cpython_wrapper=True, forceinline=True, **_BARE)


def either_way(function: Function) -> Function:
    """Plain Python when Python calls it, so that it can use threads; compiled when a bare kernel does."""
    _compile_in_place_of(function, function)
    return function


def with_serial_twin(twin: Callable[..., Any]) -> Callable[[Function], Function]:
    """Marks a function that uses threads, in whose place a bare kernel calls `twin`."""

    def register(threaded: Function) -> Function:
        _compile_in_place_of(threaded, twin)
        return threaded

    return register


def _compile_in_place_of(function: Callable[..., Any], twin: Callable[..., Any]) -> None:
    overload(function, jit_options=cast(Any, _ALWAYS | _BARE), strict=False)(lambda *argument_types: twin)


# An unsigned index spares the test for a negative one, which keeps a loop from being vectorised.
unsigned: Callable[[Any], int] = cast(Any, np.uint64)
# A plain 0 or 1 would make numba compile its callee again, for that very number.
ZERO: int = cast(Any, np.int64(0))


@inline
def span(start: int, stop: int) -> range:
    """A range of `unsigned` indices."""
    return range(unsigned(start), unsigned(stop))

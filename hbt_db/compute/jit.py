"""Compiles kernels, and caches them where the user can write.

None uses fastmath, so a sum is rounded alike wherever its code is inlined, fresh or cached.
"""

import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable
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

_PACKAGE = Path(__file__).parents[1]
# Kernels compile in functions and constants from their own folder, and from these.
_ALWAYS_USED = ("model", "compute")
_CONSTANTS = ("constants.py", "layout.py", "state.py", "vectorised.py", "vectors.py", "workspace.py")
_ALSO_USED = {"engine": ("spatial",), "measure": ("spatial",)}


@cache
def cache_folder(area: str = "engine") -> Path:
    """A writable folder named after the sources of an area's kernels: numba misses edits to a callee."""
    digest = hashlib.sha256(numba.__version__.encode())
    for name in (*_ALWAYS_USED, *_ALSO_USED.get(area, ()), area):
        for path in sorted((_PACKAGE / name).rglob("*.py")):
            source = path.read_bytes()
            if (
                b"compute.jit import" in source
                or b"compute.chunks import" in source
                or path.name in _CONSTANTS
            ):
                digest.update(source)
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    user = os.getuid() if hasattr(os, "getuid") else "user"
    roots = [
        os.environ.get("NUMBA_CACHE_DIR"),
        f"{user_cache}/hbt-db",
        f"{tempfile.gettempdir()}/hbt-db-{user}",
    ]
    for root in map(Path, filter(None, roots)):
        folder = root / f"{area}-{digest.hexdigest()[:16]}"
        try:
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            folder.mkdir(exist_ok=True)
        except OSError:
            continue
        # The cache holds pickles, so another user's folder is not to be trusted.
        is_ours = os.access(folder, os.W_OK) and (user == "user" or folder.stat().st_uid == user)
        if is_ours and (shutil.disk_usage(folder).free > _CACHE_BYTES or any(folder.glob("*/*.nbi"))):
            return folder
    return Path(tempfile.mkdtemp(prefix="hbt-db-"))


def _compile(function: Function, **options: Any) -> Function:
    config: Any = numba.config
    area = function.__module__.removeprefix("hbt_db.").partition(".")[0]
    previous = config.CACHE_DIR  # numba reads it as a function is decorated
    config.CACHE_DIR = str(cache_folder(area))
    try:
        compiled = numba.njit(**_ALWAYS, **options)(function)
    finally:
        config.CACHE_DIR = previous
    if options.get("cache"):
        _CACHE_LOCK.folders[compiled] = cache_folder(area)
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """A cached kernel with strict IEEE arithmetic, which releases the GIL."""
    return _compile(function, cache=True)


def subroutine(function: Function) -> Function:
    """Called by kernels only, so it needs no Python wrapper and compiles sooner."""
    return _compile(function, no_cpython_wrapper=True)


def bare_kernel(function: Function) -> Function:
    """A `kernel` that creates no arrays, and so is spared reference counts, for which threads contend."""
    return _compile(function, cache=True, **_BARE)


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

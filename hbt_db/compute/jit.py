"""Compiles kernels, and caches them where the user can write.

None uses fastmath, so a sum is rounded alike wherever its code is inlined, fresh or cached.
"""

import hashlib
import os
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parents[1]
# Kernels compile in functions and constants from their own folder, and from these.
_ALWAYS_USED = ("model", "compute")
_ALSO_USED = {"groups": ("gravity",), "engine": ("gravity", "groups"), "analysis": ("gravity", "groups")}


@cache
def cache_folder(area: str = "engine") -> Path:
    """A writable folder named after the sources of an area's kernels: numba misses edits to a callee."""
    digest = hashlib.sha256(numba.__version__.encode())
    for name in (*_ALWAYS_USED, *_ALSO_USED.get(area, ()), area):
        for path in sorted((_PACKAGE / name).rglob("*.py")):
            source = path.read_bytes()
            if b"compute.jit import" in source or path.name in ("constants.py", "periodic.py"):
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
        if os.access(folder, os.W_OK) and (user == "user" or folder.stat().st_uid == user):
            return folder
    return Path(tempfile.mkdtemp(prefix="hbt-db-"))


def _compile(function: Function, **options: Any) -> Function:
    config: Any = numba.config
    area = function.__module__.removeprefix("hbt_db.").partition(".")[0]
    previous, config.CACHE_DIR = config.CACHE_DIR, str(cache_folder(area))
    try:
        options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
        return cast(Function, numba.njit(**options)(function))
    finally:
        config.CACHE_DIR = previous


def kernel(function: Function) -> Function:
    """A cached kernel with strict IEEE arithmetic, which releases the GIL."""
    return _compile(function, cache=True)


def subroutine(function: Function) -> Function:
    """Called by kernels only, so it needs no Python wrapper and compiles sooner."""
    return _compile(function, no_cpython_wrapper=True)


def bare_kernel(function: Function) -> Callable[..., Any]:
    """A `kernel` that creates no arrays, and so is spared reference counting."""
    return _compile(function, cache=True, _nrt=False)


def inline(function: Function) -> Callable[..., Any]:
    """A few lines that bare kernels share."""
    return _compile(function, no_cpython_wrapper=True, forceinline=True, _nrt=False)

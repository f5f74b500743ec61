"""Settings of a whole process, so only for those that hbt-db starts: never for a user's interpreter."""

import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress

OWN_PROCESS = object()  # tells a command that it is the whole of its process
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


@contextmanager
def tuned_for_tracing() -> Iterator[None]:
    """Wrap the imports of a process that will only trace."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    import ctypes

    with suppress(OSError, AttributeError, TypeError):  # glibc only
        # Reuse freed memory between threads and snapshots, instead of faulting it in afresh.
        mallopt = ctypes.CDLL(None).mallopt
        for option, value in (
            (_M_ARENA_MAX, 1),
            (_M_MMAP_THRESHOLD, 32 << 20),
            (_M_TRIM_THRESHOLD, 64 << 20),
        ):
            mallopt(option, value)
    gc.disable()
    try:
        yield
    finally:
        gc.set_threshold(100_000)
        gc.enable()

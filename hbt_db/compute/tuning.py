"""Settings of a whole process, so only for those that hbt-db starts: never for a user's interpreter."""

import ctypes
import gc
import logging
import os
import threading
import time
from contextlib import suppress

OWN_PROCESS = object()  # tells a command that it is the whole of its process
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -3, -4, -8
_OBJECTS_OF_LIBRARIES = 1_000_000  # more than they make as they load, none of which is garbage
_is_tuned = threading.Event()


def _mallopt(option: int, value: int) -> None:
    with suppress(OSError, AttributeError, TypeError):  # glibc only
        ctypes.CDLL(None).mallopt(option, value)


def keep_freed_memory() -> None:
    """Reuse even the largest arrays' pages. That is faster, but needs memory to spare."""
    if _is_tuned.is_set():
        _mallopt(_M_MMAP_MAX, 0)
        _mallopt(_M_TRIM_THRESHOLD, -1)


def _tune() -> None:
    _is_tuned.set()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Reuse freed memory between threads and snapshots, instead of faulting it in afresh.
    _mallopt(_M_ARENA_MAX, 1)
    _mallopt(_M_MMAP_THRESHOLD, 32 << 20)
    _mallopt(_M_TRIM_THRESHOLD, 64 << 20)
    gc.set_threshold(100_000)  # arrays hold the memory, and need no collector


def tune_for_tracing() -> None:
    """Call this before the imports of a process that will only trace or measure."""
    _tune()
    gc.set_threshold(_OBJECTS_OF_LIBRARIES)


def serve_command(pid: int, scratch: str) -> None:
    """Make this process a quiet helper of that one, which it does not outlive even if that is killed."""
    import shutil

    import psutil

    def exit_with_command() -> None:
        with suppress(psutil.Error):
            command = psutil.Process(pid)
            while command.is_running() and command.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        shutil.rmtree(scratch, ignore_errors=True)
        os._exit(1)

    os.setpgid(0, 0)  # Ctrl-C must spare it, since the command still has snapshots to commit
    _tune()
    logging.disable()  # the command says what went wrong
    threading.Thread(target=exit_with_command, daemon=True).start()

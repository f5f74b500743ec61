"""Settings of a whole process, so only for those that hbt-db starts: never for a user's interpreter."""

import gc
import logging
import os
import threading
import time
from contextlib import suppress

_OBJECTS_OF_LIBRARIES = 1_000_000  # more than they make as they load, none of which is garbage


def tune_for_tracing() -> None:
    """Call this before the imports of a process that will only trace or measure."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(_OBJECTS_OF_LIBRARIES)  # arrays hold the memory, and need no collector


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
        psutil.Process().kill()  # its kernels cannot be interrupted

    os.setpgid(0, 0)  # Ctrl-C must spare it, since the command still has snapshots to commit
    tune_for_tracing()
    logging.disable()  # the command says what went wrong
    threading.Thread(target=exit_with_command, daemon=True).start()

"""Lets one process at a time save a kernel into a cache that several share.

numba does not lock its cache: two processes that save different signatures of a kernel at once can give
them the same file, and one signature then loads the other's code. It saves a kernel after compiling it and
before letting go of its compiler lock, and announces both as events.
"""

import fcntl
import threading
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from numba.core import event


class _ThisThread(threading.local):
    depth = 0  # how often it holds numba's compiler lock
    saving_depth = 0
    lock_file: IO[str] | None = None


class CacheLock(event.Listener):
    def __init__(self) -> None:
        self.folders: dict[Any, Path] = {}  # by kernel, where it is cached
        self._here = _ThisThread()
        event.register("numba:compile", self)
        event.register("numba:compiler_lock", self)

    def on_start(self, happening: Any) -> None:
        self._here.depth += happening.kind == "numba:compiler_lock"

    def on_end(self, happening: Any) -> None:
        here = self._here
        if happening.kind == "numba:compiler_lock":
            here.depth -= 1
            if here.lock_file is not None and here.depth < here.saving_depth:
                here.lock_file.close()
                here.lock_file = None
        elif folder := self.folders.get(happening.data["dispatcher"]):
            here.saving_depth = here.depth
            with suppress(OSError):  # a file system without locks
                here.lock_file = (folder / "saving.lock").open("a")
                fcntl.flock(here.lock_file, fcntl.LOCK_EX)

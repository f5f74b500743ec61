"""A hidden file beside a catalogue, by which a running trace and its readers hear of each other.

The trace keeps it locked, so one that a kill has left behind means nothing. A reader touches it to ask for
the catalogue.
"""

import fcntl
import os
from contextlib import suppress
from pathlib import Path


def _notice_of(catalogue: Path) -> Path:
    target = Path(os.path.realpath(catalogue))
    return target.with_name(f".{target.name}.tracing")


def running_trace(catalogue: Path) -> str | None:
    """A description of the trace that is writing this catalogue, if there is one."""
    with suppress(OSError), _notice_of(catalogue).open(encoding="utf-8", errors="replace") as notice:
        try:
            fcntl.flock(notice, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return f"a running trace (PID {notice.readline(20).strip()})"
    return None


def ask_for_turn(catalogue: Path) -> None:
    with suppress(OSError):  # on a read-only mount, we can only wait until the trace lets go of itself
        os.utime(_notice_of(catalogue))


class Notice:
    """The trace's end. Post it only while holding the catalogue's own lock, so that two cannot race."""

    def __init__(self, catalogue: Path) -> None:
        self._path = _notice_of(catalogue)
        self._path.unlink(missing_ok=True)
        self._file = self._path.open("x", encoding="utf-8")
        print(os.getpid(), file=self._file, flush=True)
        with suppress(OSError):
            self._path.chmod(0o666)  # readers may be other users
        with suppress(OSError):  # a file system without locks
            fcntl.flock(self._file, fcntl.LOCK_EX)
        self.forget_requests()

    def has_request(self) -> bool:
        return os.fstat(self._file.fileno()).st_mtime_ns != self._last_touched

    def forget_requests(self) -> None:
        self._last_touched = os.fstat(self._file.fileno()).st_mtime_ns

    def remove(self) -> None:
        self._file.close()
        self._path.unlink(missing_ok=True)

"""Runs the local tracer in a child process, so that the engine and the writer do not share a GIL.

The parent keeps the catalogue, so its lock ends with the process that the user sees. Forking is only
safe in a process that hbt-db started, so the Python API stays on threads.
"""

import os
import pickle
import signal
import socket
import threading
import traceback
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any

from hbt_db.compute.stopwatch import Stopwatch
from hbt_db.engine.state import History, Lists
from hbt_db.errors import HbtError
from hbt_db.pipeline.local import trace_locally
from hbt_db.pipeline.progress import watching_compiler
from hbt_db.pipeline.writer import Traced
from hbt_db.readers import Run
from hbt_db.settings import Settings


class _Channel:
    """Streams pickles, so that large arrays are not copied on either side."""

    def __init__(self, end: socket.socket) -> None:
        self._socket, self._incoming = end, end.makefile("rb")

    def send(self, content: Any) -> None:
        with self._socket.makefile("wb") as outgoing:
            pickle.dump(content, outgoing, 5)

    def recv(self) -> Any:
        return pickle.load(self._incoming)

    def await_end(self) -> None:
        with suppress(OSError):
            self._incoming.read()

    def close(self) -> None:
        self._incoming.close()
        self._socket.close()


def _exit_with_parent(parent: _Channel) -> None:
    parent.await_end()
    os._exit(1)


def _serve(parent: _Channel, run: Run, settings: Settings, threads: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides when to stop
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    numbers, history = parent.recv()
    stopwatch, sender = Stopwatch(), ThreadPoolExecutor(1)
    sending: Future[None] | None = None

    def lists() -> Iterator[Lists]:
        yield from iter(parent.recv, None)
        threading.Thread(target=_exit_with_parent, args=(parent,), daemon=True).start()

    def send(kind: str, content: Any) -> Future[None]:
        return sender.submit(parent.send, (kind, content, dict(stopwatch.seconds)))

    def forward(message: Warning | str, *_: Any, **__: Any) -> None:
        send("warning", message)

    warnings.showwarning = forward
    try:
        with watching_compiler(stopwatch, lambda text: send("notice", text)):
            for traced in trace_locally(run, numbers, settings, history, lists(), stopwatch, threads):
                if sending:
                    sending.result()
                sending = send("step", traced)
                del traced
    except (HbtError, MemoryError, OSError) as error:
        send("error", error)
    except Exception:
        send("error", RuntimeError(f"The engine failed:\n{traceback.format_exc()}"))
    sender.shutdown()


@contextmanager
def forked_tracer(
    run: Run, settings: Settings, threads: int, say: Callable[[str], None]
) -> Iterator[Callable[..., Generator[Traced, None, None]]]:
    """A tracer that may be called once. Enter this before opening the catalogue."""
    child, parent = map(_Channel, socket.socketpair())
    if (pid := os.fork()) == 0:
        try:
            child.close()
            _serve(parent, run, settings, threads)
        finally:
            os._exit(0)
    parent.close()

    def tracer(
        _run: Run,
        numbers: list[int],
        _settings: Settings,
        history: History,
        lists: Iterable[Lists],
        stopwatch: Stopwatch,
    ) -> Generator[Traced, None, None]:
        number = None
        try:
            child.send((numbers, history))
            for piece in lists:
                child.send(piece)
            child.send(None)
            while number != numbers[-1]:
                kind, content, seconds = child.recv()
                stopwatch.seconds.update(seconds)
                if kind == "error":
                    break
                if kind == "step":
                    number = content.number
                    yield content
                    del content
                else:
                    (say if kind == "notice" else warnings.warn)(content)
            else:
                return
        except (EOFError, OSError, pickle.UnpicklingError):
            raise HbtError(
                f"{run.path}: the engine's process was killed, most likely for want of memory.\n"
                "Repeat the command to go on, with more memory or on several machines with --scheduler."
            ) from None
        raise content

    try:
        yield tracer
    finally:
        os.kill(pid, signal.SIGKILL)
        os.waitpid(pid, 0)
        child.close()

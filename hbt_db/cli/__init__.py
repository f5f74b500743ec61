"""The command line. Command modules import what they need only when they run."""

import io
import os
import signal
import sys
import warnings
from types import FrameType
from typing import Any, NoReturn

from hbt_db.compute.tuning import tune_for_tracing
from hbt_db.errors import HbtError, HbtWarning
from hbt_db.progress import stop_signals


def main() -> None:
    """Run a command; end with one plain message if the input is at fault or the user stops it."""

    def stop(number: int, frame: FrameType | None) -> None:
        stop_signals.append(number)
        signal.signal(number, signal.SIG_DFL)  # asked twice, stop at once: the catalogue survives a kill
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, stop)
    signal.signal(signal.SIGTERM, stop)
    sys.unraisablehook = _report_unless_interruption
    _show_warnings_plainly()
    tune_for_tracing()
    if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal may have no Ω
        sys.stdout.reconfigure(errors="backslashreplace")
    # Typer uses pydantic, which would search every installed package for plug-ins at each start.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")
    try:
        from hbt_db.cli.app import app

        app(prog_name="hbt-db")
    except BaseException as error:
        if stop_signals:  # DuckDB, numba and Typer each turn the interruption into an error of their own
            _fail("Stopped. What was committed is safe; repeat the command to go on.", 128 + stop_signals[0])
        if isinstance(error, HbtError):
            _fail(str(error))
        if isinstance(error, MemoryError):
            _fail(f"Out of memory: {error}\nUse a machine with more, or trace on several with --scheduler.")
        if isinstance(error, OSError) and error.strerror:
            _fail(f"{error.filename or 'hbt-db'}: {error.strerror}.\nMend that, then repeat the command.")
        raise


def _report_unless_interruption(dropped: Any) -> None:
    if dropped.exc_type is not KeyboardInterrupt:
        sys.__unraisablehook__(dropped)


def _fail(message: str, status: int = 1) -> NoReturn:
    print(message, file=sys.stderr)
    try:
        sys.stdout.flush()
    except OSError:  # or Python would report it again on the way out
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    sys.exit(status)


def _show_warnings_plainly() -> None:
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if issubclass(category, HbtWarning):
            print(f"Warning: {message}", file=sys.stderr)
        else:
            usual(message, category, *place, **more)

    warnings.showwarning = show

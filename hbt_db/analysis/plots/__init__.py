"""Figures of a catalogue, each on one Matplotlib axes."""

import inspect
import io
import math
from collections.abc import Callable
from difflib import get_close_matches
from pathlib import Path
from typing import Any, get_args

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hbt_db.analysis.plots import comparison, history, host, statistics
from hbt_db.analysis.plots.source import Source
from hbt_db.analysis.plots.style import STYLE
from hbt_db.catalogue.connection import PathLike, reading
from hbt_db.errors import HbtError

KINDS: dict[str, Callable[..., None]] = {
    "mass_function": statistics.mass_function,
    "branch_history": history.branch_history,
    "merger_tree": history.merger_tree,
    "host": host.host,
    "cross_match": comparison.cross_match,
    "sizes": comparison.sizes,
    "profiles": comparison.profiles,
}
_FIGURE_SIZES = {"merger_tree": (7.0, 4.6), "host": (5.2, 5.0), "cross_match": (5.0, 4.8)}


def plot(catalogue: PathLike, kind: str, /, *, ax: Axes | None = None, **parameters: Any) -> Axes:
    """Draw one of `KINDS` on `ax`, or on a new pyplot figure, and return the axes."""
    if ax is not None:
        _draw(catalogue, kind, ax, parameters)
        return ax
    from matplotlib import pyplot

    # Outside the context, which would undo the settings that a notebook's first figure switches on.
    figure = pyplot.figure(**_figure_options(kind))
    with matplotlib.rc_context(STYLE):
        ax = figure.subplots()
        try:
            _draw(catalogue, kind, ax, parameters)
        except BaseException:
            pyplot.close(figure)
            raise
    return ax


def render(
    catalogue: PathLike, kind: str, file_format: str, parameters: dict[str, Any], dpi: int = 200
) -> bytes:
    """A figure as the content of a file, drawn without pyplot or a display."""
    with matplotlib.rc_context(STYLE):
        figure = Figure(**_figure_options(kind))
        _draw(catalogue, kind, figure.subplots(), parameters)
        content = io.BytesIO()
        figure.savefig(content, format=file_format, dpi=dpi)
    return content.getvalue()


def save(catalogue: PathLike, kind: str, output: Path, parameters: dict[str, Any]) -> None:
    formats = ("png", "pdf", "svg", "eps", "jpg", "jpeg", "tiff", "webp")
    if (file_format := output.suffix[1:].lower()) not in formats:
        raise HbtError(f"{output}: not the name of a picture.\nEnd it with one of: .{', .'.join(formats)}.")
    content = render(catalogue, kind, file_format, parameters)
    try:
        output.parent.mkdir(parents=True, exist_ok=True)
        output.write_bytes(content)
    except OSError as error:
        raise HbtError(f"{output}: cannot be written ({error.strerror}).\nChoose another place.") from None


def parameters_of(kind: str) -> dict[str, inspect.Parameter]:
    listed = inspect.signature(KINDS[kind]).parameters.values()
    return {each.name: each for each in listed if each.kind is each.KEYWORD_ONLY}


def _figure_options(kind: str) -> dict[str, Any]:
    return {"figsize": _FIGURE_SIZES.get(kind.replace("-", "_"), (5.4, 4.2)), "layout": "constrained"}


def _draw(catalogue: PathLike, name: str, ax: Axes, given: dict[str, Any]) -> None:
    if (kind := name.replace("-", "_")) not in KINDS:
        raise _unknown(f"There is no plot {name!r}", name, list(KINDS))
    known = parameters_of(kind)
    for key in given.keys() - known.keys():
        raise _unknown(f"The plot {kind} has no parameter {key!r}", key, list(known))
    values = {key: _converted(known[key], value) for key, value in given.items() if value is not None}
    with reading(catalogue) as connection:
        KINDS[kind](Source(catalogue, connection), ax, **values)


def _unknown(cause: str, name: str, choices: list[str]) -> HbtError:
    nearest = "".join(f" Did you mean {each}?" for each in get_close_matches(name, choices, 1))
    return HbtError(f"{cause}.{nearest}\nChoose among: {', '.join(choices)}.")


def _converted(parameter: inspect.Parameter, value: Any) -> Any:
    """The command line gives every value as text."""
    kind = next(iter(get_args(parameter.annotation)), parameter.annotation)
    if kind not in (int, float):
        return value
    try:
        number = kind(value)
        is_usable = abs(number) < 2**63 if kind is int else not math.isnan(number)
        if is_usable and (isinstance(value, str) or number == value):
            return number
    except (TypeError, ValueError, OverflowError):
        pass
    wanted = "a whole number" if kind is int else "a number"
    raise HbtError(f"{parameter.name}: {value!r} is not {wanted}.\nGive {wanted}.")

"""Figures of a catalogue, each on one Matplotlib axes. Every public function of these modules is one."""

import inspect
import io
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, get_args

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hbt_db.settings.values import parse_named
from hbt_db.store.connection import PathLike, reading
from hbt_db.view.browsing import named
from hbt_db.view.options import Option, query_options
from hbt_db.view.plots import comparison, history, host, orbits, statistics
from hbt_db.view.plots.style import GREY, STYLE
from hbt_db.view.saving import save_file
from hbt_db.view.source import NothingToDraw, Source

KINDS: dict[str, Callable[..., None]] = {
    name: function
    for module in (history, host, orbits, statistics, comparison)
    for name, function in vars(module).items()
    if inspect.isfunction(function) and function.__module__ == module.__name__ and not name.startswith("_")
}
_QUERIES = {"mass_function": "subhalo_mass_function"}  # where the names differ
_ENDINGS = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg", ".tiff", ".webp")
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


def picture(draw: Callable[[Axes], Any], file_format: str, kind: str = "") -> bytes:
    """A figure as the content of a file, drawn without pyplot or a display."""
    with matplotlib.rc_context(STYLE):
        figure = Figure(**_figure_options(kind))
        draw(figure.subplots())
        content = io.BytesIO()
        figure.savefig(content, format=file_format, dpi=200)
    return content.getvalue()


def save(catalogue: PathLike, kind: str, output: Path, parameters: dict[str, Any]) -> None:
    draw = partial(_draw, catalogue, kind, given=parameters)
    save_file(output, _ENDINGS, lambda: picture(draw, output.suffix[1:].lower(), kind))


def parameters_of(kind: str) -> dict[str, Option]:
    """The keywords of its function, annotated with their meanings; and for `**query`, those of its query."""
    listed = inspect.signature(KINDS[kind]).parameters
    keywords = [each for each in listed.values() if each.kind is each.KEYWORD_ONLY]
    own = {each.name: Option(each.default, *reversed(get_args(each.annotation))) for each in keywords}
    return query_options(_QUERIES.get(kind, kind)) | own if "query" in listed else own


def _figure_options(kind: str) -> dict[str, Any]:
    return {"figsize": _FIGURE_SIZES.get(kind.replace("-", "_"), (5.4, 4.2)), "layout": "constrained"}


def _draw(catalogue: PathLike, name: str, ax: Axes, given: dict[str, Any]) -> None:
    draw = named("plot", KINDS, kind := name.replace("-", "_"))
    known = parameters_of(kind)
    values = {key: _converted(key, named("parameter", known, key), value) for key, value in given.items()}
    with reading(catalogue) as connection:
        try:
            chosen = {key: value for key, value in values.items() if value is not None}
            draw(Source(Path(catalogue), connection), ax, **chosen)
        except NothingToDraw as cause:
            ax.text(0.5, 0.5, str(cause), transform=ax.transAxes, ha="center", va="center", color=GREY)


def _converted(name: str, option: Option, value: Any) -> Any:
    """The command line gives every value as text. A label or a path stays exactly as it is."""
    if value is None or (isinstance(value, str) and (value == "" or (name, value) == ("snapshot", "last"))):
        return None  # left to the plot
    if option.kind in (Any, str, str | None):
        return value
    return parse_named(name, option.kind, value, infinite=True)

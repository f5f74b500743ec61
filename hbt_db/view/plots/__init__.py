"""Figures of a catalogue, each on one Matplotlib axes."""

import inspect
import io
from collections.abc import Callable
from pathlib import Path
from typing import Any, get_args

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hbt_db.errors import HbtError
from hbt_db.settings.values import parse_value
from hbt_db.settings.words import did_you_mean
from hbt_db.store.connection import PathLike, reading
from hbt_db.store.replacing import replacing
from hbt_db.view.options import Option, query_options
from hbt_db.view.plots import accretion, comparison, galaxies, history, host, orbits, statistics
from hbt_db.view.plots.source import Source
from hbt_db.view.plots.style import STYLE

KINDS: dict[str, Callable[..., None]] = {
    "mass_function": statistics.mass_function,
    "branch_history": history.branch_history,
    "merger_tree": history.merger_tree,
    "host": host.host,
    "cross_match": comparison.cross_match,
    "sizes": comparison.sizes,
    "profiles": comparison.profiles,
    "concentration_mass": galaxies.concentration_mass,
    "stellar_mass_function": galaxies.stellar_mass_function,
    "stellar_to_halo_mass": galaxies.stellar_to_halo_mass,
    "star_formation_history": galaxies.star_formation_history,
    "galaxy_mergers": galaxies.galaxy_mergers,
    "orbit": orbits.orbit,
    "stream": orbits.stream,
    "merger_rate": accretion.merger_rate,
    "infall_circularities": accretion.infall_circularities,
    "tidal_tracks": accretion.tidal_tracks,
}
_QUERIES = {"mass_function": "subhalo_mass_function"}  # where the names differ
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
        with replacing(output) as draft:
            draft.write_bytes(content)
    except OSError as error:
        raise HbtError(
            f"{output}: cannot be written ({error.strerror}).\nFree some space, or write elsewhere."
        ) from None


def parameters_of(kind: str) -> dict[str, Option]:
    """The keywords of its function, annotated with their meanings; and for `**query`, those of its query."""
    listed = inspect.signature(KINDS[kind]).parameters
    own = {}
    for each in listed.values():
        if each.kind is each.KEYWORD_ONLY:
            value_type, doc = get_args(each.annotation)
            own[each.name] = Option(each.default, doc, value_type)
    return query_options(_QUERIES.get(kind, kind)) | own if "query" in listed else own


def _figure_options(kind: str) -> dict[str, Any]:
    return {"figsize": _FIGURE_SIZES.get(kind.replace("-", "_"), (5.4, 4.2)), "layout": "constrained"}


def _draw(catalogue: PathLike, name: str, ax: Axes, given: dict[str, Any]) -> None:
    if (kind := name.replace("-", "_")) not in KINDS:
        raise _unknown(f"There is no plot {name!r}", name, list(KINDS))
    known = parameters_of(kind)
    for key in given.keys() - known.keys():
        raise _unknown(f"The plot {kind} has no parameter {key!r}", key, list(known))
    values = {
        key: _converted(key, known[key], value) for key, value in given.items() if not _is_default(key, value)
    }
    with reading(catalogue) as connection:
        KINDS[kind](Source(Path(catalogue), connection), ax, **values)


def _unknown(cause: str, name: str, choices: list[str]) -> HbtError:
    return HbtError(f"{cause}.{did_you_mean(name, choices)}\nChoose among: {', '.join(choices)}.")


def _converted(name: str, option: Option, value: Any) -> Any:
    """The command line gives every value as text. A label or a path stays exactly as it is."""
    if option.kind in (None, str, str | None) or name == "run":
        return value
    try:
        return parse_value(option.kind, value, infinite=True)
    except ValueError as wanted:
        raise HbtError(f"{name} cannot be {str(value)!r}.\nGive {wanted}.") from None


def _is_default(name: str, value: Any) -> bool:
    """The lists of plots and of queries show these for a value that is left to the catalogue."""
    return value is None or (
        isinstance(value, str) and (value == "" or (name, value) == ("snapshot", "last"))
    )

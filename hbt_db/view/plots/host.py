"""A host's particles in projection, coloured by their type or by the subhalo that binds them."""

from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.lines import Line2D
from matplotlib.patches import Circle

from hbt_db.compute.arrays import F64, I64, Array
from hbt_db.compute.id_index import IdIndex
from hbt_db.errors import HbtError
from hbt_db.measure.particles import particles
from hbt_db.model.constants import BLACK_HOLES, GAS, STARS
from hbt_db.model.periodic import separation
from hbt_db.settings.ranges import describe_numbers
from hbt_db.store.choosing import snapshots_with_lists
from hbt_db.store.fetching import OURS, box_size_of, fetch_lists, lists_of, stack, subhaloes_of
from hbt_db.view.plots.style import MPC, ORANGE, SKY, plain
from hbt_db.view.source import NothingToDraw, Plane, Redshift, Run, Snapshot, Source, Table

_MOST_POINTS = 400_000
_WIDTHS = (1e-9, 1e6)  # Mpc/h; far beyond any simulation, and within what Matplotlib can draw
_HALF_MASS_RADII = 5  # hold nearly all of a subhalo
_PAIRS = np.array(colormaps["tab20"](np.arange(20))).reshape(10, 2, 4)
_COLOURS = np.delete(_PAIRS, 7, axis=0)[:, 0]  # the strong shades, without the central's grey
# By type, from the bottom layer up: the name, the colour and the size of a point.
_BARYONS = {GAS: ("Gas", SKY, 1.4), STARS: ("Stars", ORANGE, 1.8), BLACK_HOLES: ("Black holes", "black", 10)}


class _Points(NamedTuple):
    places: F64  # from the host's centre
    ranks: I64  # of the subhalo that binds each; -1 for none of this host's
    types: Array  # -1 for all but baryons

    def take(self, chosen: Array) -> "_Points":
        return _Points(self.places[chosen], self.ranks[chosen], self.types[chosen])


def host(
    source: Source,
    ax: Axes,
    *,
    host_id: Annotated[int | None, "FoF group to show; by default the heaviest"] = None,
    finder: Annotated[str, "hbt-db, or the label of an imported finder"] = OURS,
    axes: Plane = "xy",
    width: Annotated[float | None, "side of the picture in comoving Mpc/h; by default the host's"] = None,
    snapshot: Snapshot = None,
    redshift: Redshift = None,
    run: Run = None,
    colour: Annotated[
        Literal["subhalo", "type"] | None, "subhalo or type; by default type if it has baryons"
    ] = None,
) -> None:
    """A host's particles in projection. At most 400,000 are drawn."""
    if width is not None and not _WIDTHS[0] <= width <= _WIDTHS[1]:
        raise HbtError(
            f"width: {width:g} is not a size.\nGive {_WIDTHS[0]:g} to {_WIDTHS[1]:g} comoving Mpc/h."
        )
    number = source.snapshot(snapshot, redshift)
    ax.set(xlabel=rf"$\Delta {axes[0]}$ [{MPC}]", ylabel=rf"$\Delta {axes[1]}$ [{MPC}]", aspect="equal")
    group = _group(source, finder, number, host_id)
    if not len(group["host_id"]):
        raise NothingToDraw("No hosts")
    points, reach = _read_points(source, finder, number, group, width or 0, run)
    count = len(np.unique(points.ranks[points.ranks > 0]))

    plane, r200c = ["xyz".index(axis) for axis in axes], np.nan_to_num(group["r200c"][0])
    bound = points.places[points.ranks >= 0][:, plane]
    extent = np.quantile(np.abs(bound), 0.999) if len(bound) else reach
    half = width / 2 if width else min(1.08 * max(extent, r200c), reach)
    points = _in_view(points, plane, half)
    size = float(np.clip(250 / np.sqrt(len(points.ranks) + 1), 0.3, 8))
    by_type = colour == "type" or (colour is None and np.any(points.types >= 0))
    legend = _draw_types(ax, points, size) if by_type else _draw_subhaloes(ax, points, size)
    if 0 < r200c < 1.5 * half:
        circle = Circle((0, 0), r200c, fill=False, ls="--", lw=0.8, color="black", label=r"$R_\mathrm{200c}$")
        legend.append(ax.add_patch(circle))
    if legend:
        ax.legend(handles=legend, loc="upper right", frameon=bool(by_type), framealpha=0.9, edgecolor="none")
    satellites = f"{count:,} satellite{'s' * (count != 1)} in {plain(finder)}"
    title = f"Host {group['host_id'][0]}, {source.when(number)}: {satellites}"
    ax.set(xlim=(-half, half), ylim=(-half, half), title=title)


def _group(source: Source, finder: str, number: int, host_id: int | None) -> Table:
    """The host's row, if the finder has the particle lists to draw it."""
    hosts, parameters = "hosts WHERE snapshot = ?", list[Any]([number])
    snapshots_with_lists(source.connection, source.path, [number], asked_for=True)
    if finder != OURS:
        hosts, parameters = "external_hosts WHERE snapshot = ? AND finder = ?", [number, finder]
        usable = "SELECT same_run AND has_all_particle_lists FROM external_snapshots"
        if source.column(f"{usable} WHERE snapshot = ? AND finder = ?", parameters) != [True]:
            source.finders(finder, number)
            raise HbtError(
                f"{source.path}: {finder!r} has no lists of this run's particles in snapshot {number}.\n"
                "Choose one finder that has them."
            )
    columns = f"SELECT host_id, x, y, z, r200c FROM {hosts}"
    if host_id is None:
        return source.table(f"{columns} ORDER BY m_fof DESC, host_id LIMIT 1", parameters)
    group = source.table(f"{columns} AND host_id = ?", [*parameters, host_id])
    if not len(group["host_id"]):
        valid = describe_numbers(source.column(f"SELECT host_id FROM {hosts} ORDER BY 1", parameters))
        raise HbtError(f"{source.path}: snapshot {number} has no host {host_id}.\nIts hosts are {valid}.")
    return group


def _read_points(
    source: Source, finder: str, number: int, group: Table, width: float, run: Run
) -> tuple[_Points, float]:
    """Only the particles about the host are read. Also returns how far along each axis that reaches."""
    members, ids, offsets = fetch_lists(
        source.connection,
        f"""SELECT rank, x, y, z, r_half, particle_ids FROM {subhaloes_of(finder, number)}
            JOIN {lists_of(finder, number)} USING (subhalo_id) WHERE host_id = ?""",
        [int(group["host_id"][0])],
    )
    centre, box = stack(group, *"xyz"), box_size_of(source.connection)
    distances = np.linalg.norm(separation(stack(members, *"xyz"), centre, box), axis=1)
    edges = distances + _HALF_MASS_RADII * np.nan_to_num(members["r_half"])
    [softening] = source.column("SELECT softening FROM snapshots WHERE snapshot = ?", [number])
    reach = float(np.nanmax([*edges, 2 * group["r200c"][0], 50 * softening, width / 2]))

    near = particles(source.path, number, centre=centre[0].tolist(), radius=np.sqrt(3) * reach, run=run)
    rows = IdIndex(near["particle_id"], "The snapshot").rows(ids)
    ranks = np.full(len(near["type"]), -1)
    ranks[rows[rows >= 0]] = np.repeat(members["rank"], np.diff(offsets))[rows >= 0]
    boundary = source.column("SELECT unnest(boundary_types) FROM simulation")
    is_baryon = np.isin(near["type"], [kind for kind in _BARYONS if kind not in boundary])
    types = np.where(is_baryon, near["type"].astype(np.int16), -1)
    return _Points(separation(stack(near, *"xyz"), centre, box), ranks, types), reach


def _in_view(points: _Points, plane: list[int], half: float) -> _Points:
    """Projected: the bound particles in the square, and the others in the cube."""
    is_near = np.abs(points.places) < half
    shown = np.flatnonzero(is_near[:, plane].all(axis=1) & (is_near.all(axis=1) | (points.ranks >= 0)))
    if len(shown) > _MOST_POINTS:
        shown = np.random.default_rng(0).choice(shown, _MOST_POINTS, replace=False)
    points = points.take(shown[np.argsort(points.ranks[shown], kind="stable")])  # small satellites on top
    return points._replace(places=points.places[:, plane])


def _draw_subhaloes(ax: Axes, points: _Points, size: float) -> list[Any]:
    """The central is dark grey, satellites are in colour, and the rest is pale."""
    ranks = points.ranks
    for chosen, colour, scale, alpha in (
        (ranks < 0, "0.8", 1, 1),
        (ranks == 0, "0.25", 1, 0.45),
        (ranks > 0, _COLOURS[(ranks[ranks > 0] - 1) % len(_COLOURS)], 1.8, 1),
    ):
        x, y = points.places[chosen].T
        ax.scatter(x, y, size * scale, colour, lw=0, alpha=alpha, rasterized=True)
    return []


def _draw_types(ax: Axes, points: _Points, size: float) -> list[Any]:
    """What the host's subhaloes do not bind is pale."""
    legend = []
    for kind, (name, colour, scale) in {-1: ("Dark matter", "0.35", 1), **_BARYONS}.items():
        if len((layer := points.take(points.types == kind)).ranks):
            x, y = layer.places.T
            shades = np.where(layer.ranks[:, None] >= 0, to_rgba(colour, 0.8), to_rgba(colour, 0.25))
            ax.scatter(x, y, size * scale, shades, lw=0, label=name, rasterized=True)
            legend.append(Line2D([], [], ls="", marker="o", ms=4, color=colour, label=name))
    return legend

"""A host's particles in projection, coloured by their type or by the subhalo that binds them."""

from typing import Annotated, Any, Literal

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
from hbt_db.store.choosing import require_ids
from hbt_db.store.fetching import OURS, box_size_of, stack
from hbt_db.view.plots.style import MPC, ORANGE, SKY, plain
from hbt_db.view.source import NothingToDraw, Plane, Redshift, Run, Snapshot, Source

_MOST_POINTS = 400_000
_WIDTHS = (1e-9, 1e6)  # Mpc/h; far beyond any simulation, and within what Matplotlib can draw
_HALF_MASS_RADII = 5  # hold nearly all of a subhalo
_COLOURS = np.delete(colormaps["tab10"](np.arange(10)), 7, axis=0)  # without the central's grey
# By type, from the bottom layer up: the name, the colour and the size of a point.
_BARYONS = {GAS: ("Gas", SKY, 1.4), STARS: ("Stars", ORANGE, 1.8), BLACK_HOLES: ("Black holes", "black", 10)}

_HOSTS = """
SELECT host_id, h.x, h.y, h.z, coalesce(sphere.host_radius, 0) AS r200c
FROM _hosts($1, 'fof') AS h JOIN _hosts($1, '200c') AS sphere USING (snapshot, host_id)
WHERE snapshot = $2 AND host_id = coalesce($3, host_id) ORDER BY h.host_mass DESC, host_id LIMIT 1
"""
_MEMBERS = "_subhaloes($1) WHERE snapshot = $2 AND host_id = $3"
_LISTS = f"""
SELECT rank, unnest(particle_ids) AS particle_id FROM (FROM {_MEMBERS})
JOIN (SELECT track_id AS subhalo_id, particle_ids FROM bound_particles WHERE snapshot = $2 AND $1 = '{OURS}'
      UNION ALL SELECT subhalo_id, particle_ids FROM external_particles WHERE snapshot = $2 AND finder = $1)
    USING (subhalo_id)
"""
_USABLE = "SELECT finder FROM external_snapshots WHERE snapshot = ? AND same_run AND has_all_particle_lists"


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
    host_id, *centre, r200c = _choose_host(source, finder, number, host_id)
    key, box = [finder, number, host_id], box_size_of(source.connection)

    # Only the particles about the host are read, as far as this along each axis.
    members = source.table(f"SELECT x, y, z, coalesce(r_half, 0) AS r_half FROM {_MEMBERS}", key)
    distances = np.linalg.norm(separation(stack(members, *"xyz"), np.array(centre), box), axis=1)
    [softening] = source.column("SELECT softening FROM snapshots WHERE snapshot = ?", [number])
    edge = np.max(distances + _HALF_MASS_RADII * members["r_half"], initial=0)
    reach = max(edge, 2 * r200c, 50 * (softening or 0), (width or 0) / 2)
    near = particles(source.path, number, centre=centre, radius=np.sqrt(3) * reach, run=run)
    places = separation(stack(near, *"xyz"), np.array(centre), box)
    lists = source.table(_LISTS, key)
    rows = IdIndex(near["particle_id"], "The snapshot").rows(lists["particle_id"])
    ranks = np.full(len(places), -1)  # of the subhalo that binds each particle
    ranks[rows[rows >= 0]] = lists["rank"][rows >= 0]

    plane = ["xyz".index(axis) for axis in axes]
    extent = np.quantile(np.abs(places[ranks >= 0][:, plane]), 0.999) if np.any(ranks >= 0) else reach
    half = width / 2 if width else min(1.08 * max(extent, r200c), reach)
    shown = _in_view(np.abs(places) < half, plane, ranks)
    (x, y), size = places[shown][:, plane].T, float(np.clip(250 / np.sqrt(len(shown) + 1), 0.3, 8))
    baryons = list(_BARYONS.keys() - source.column("SELECT unnest(boundary_types) FROM simulation"))
    types = np.where(np.isin(near["type"][shown], baryons), near["type"][shown].astype(int), -1)
    legend: list[Any] = []
    if by_type := colour == "type" or (colour is None and bool(np.any(types >= 0))):
        legend += _draw_types(ax, x, y, ranks[shown], types, size)
    else:
        _draw_subhaloes(ax, x, y, ranks[shown], size)
    if 0 < r200c < 1.5 * half:
        circle = Circle((0, 0), r200c, fill=False, ls="--", lw=0.8, color="black", label=r"$R_\mathrm{200c}$")
        legend.append(ax.add_patch(circle))
    if legend:
        ax.legend(handles=legend, loc="upper right", frameon=by_type, framealpha=0.9, edgecolor="none")
    count = len(np.unique(ranks[ranks > 0]))
    title = (
        f"Host {host_id}, {source.when(number)}: {count:,} satellite{'s' * (count != 1)} in {plain(finder)}"
    )
    ax.set(xlim=(-half, half), ylim=(-half, half), title=title)


def _choose_host(source: Source, finder: str, number: int, host_id: int | None) -> tuple[Any, ...]:
    if finder != OURS and finder not in source.column(_USABLE, [number]):
        source.finders(finder, number)  # which refuses an unknown one
        raise HbtError(
            f"{source.path}: {finder!r} has no lists of this run's particles in snapshot {number}.\n"
            "Choose one finder that has them."
        )
    if host_id is not None:
        cause, hosts = f"snapshot {number} has no host", "_hosts(?, 'fof') WHERE snapshot = ?"
        require_ids(source.connection, source.path, "host_id", [host_id], cause, hosts, finder, number)
    if (row := source.connection.execute(_HOSTS, [finder, number, host_id]).fetchone()) is None:
        raise NothingToDraw("No hosts")
    return row


def _in_view(is_near: Array, plane: list[int], ranks: I64) -> I64:
    """The bound particles in the square, and the others in the cube. Small satellites come last, on top."""
    shown = np.flatnonzero(is_near[:, plane].all(axis=1) & (is_near.all(axis=1) | (ranks >= 0)))
    if len(shown) > _MOST_POINTS:
        shown = np.random.default_rng(0).choice(shown, _MOST_POINTS, replace=False)
    return shown[np.argsort(ranks[shown], kind="stable")]


def _draw_subhaloes(ax: Axes, x: F64, y: F64, ranks: I64, size: float) -> None:
    """The central is dark grey, satellites are in colour, and the rest is pale."""
    for chosen, colour, scale, alpha in (
        (ranks < 0, "0.8", 1, 1),
        (ranks == 0, "0.25", 1, 0.45),
        (ranks > 0, _COLOURS[(ranks[ranks > 0] - 1) % len(_COLOURS)], 1.8, 1),
    ):
        ax.scatter(x[chosen], y[chosen], size * scale, colour, lw=0, alpha=alpha, rasterized=True)


def _draw_types(ax: Axes, x: F64, y: F64, ranks: I64, types: I64, size: float) -> list[Line2D]:
    """What the host's subhaloes do not bind is pale. Returns the legend's keys."""
    legend = []
    for kind, (name, colour, scale) in {-1: ("Dark matter", "0.35", 1), **_BARYONS}.items():
        if (chosen := types == kind).any():
            shades = np.where(ranks[chosen, None] >= 0, to_rgba(colour, 0.8), to_rgba(colour, 0.25))
            ax.scatter(x[chosen], y[chosen], size * scale, shades, lw=0, label=name, rasterized=True)
            legend.append(Line2D([], [], ls="", marker="o", ms=4, color=colour, label=name))
    return legend

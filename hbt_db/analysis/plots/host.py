"""A host's particles in projection, coloured by the subhalo that binds them."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.patches import Circle

from hbt_db.analysis import access
from hbt_db.analysis.access import OURS, RunSource, lists_of, subhaloes_of
from hbt_db.analysis.plots.source import Source
from hbt_db.analysis.plots.style import MPC, plain, say_empty
from hbt_db.catalogue.text import literal
from hbt_db.errors import HbtError
from hbt_db.readers.run import describe_numbers

_MOST_POINTS = 400_000
_PAIRS = np.array(colormaps["tab20"](np.arange(20))).reshape(10, 2, 4)
_COLOURS = np.delete(_PAIRS, 7, axis=0)[:, 0]  # the strong shades, without the central's grey


def host(
    source: Source,
    ax: Axes,
    *,
    host_id: int | None = None,
    finder: str = OURS,
    axes: str = "xy",
    width: float | None = None,
    snapshot: int | None = None,
    redshift: float | None = None,
    run: RunSource = None,
) -> None:
    """A host, by default the heaviest: its central dark grey, satellites in colour, and the rest pale."""
    if len(axes) != 2 or len(set(axes) & set("xyz")) != 2:
        raise HbtError(f"axes: {axes!r} is not a plane.\nGive two of x, y and z, as in axes=xz.")
    if width is not None and not 0 < width < np.inf:
        raise HbtError(f"width: {width:g} is not a size.\nGive the picture's side in comoving Mpc/h.")
    number, connection = source.snapshot(snapshot, redshift), source.connection
    ax.set(xlabel=rf"$\Delta {axes[0]}$ [{MPC}]", ylabel=rf"$\Delta {axes[1]}$ [{MPC}]", aspect="equal")
    hosts = _hosts_with_lists(source, finder, number)
    if host_id is None:
        [host_id] = source.column(f"SELECT arg_max(host_id, (m_fof, -host_id)) FROM {hosts}")
        if host_id is None:
            return say_empty(ax, "No hosts")
    group = source.table(f"SELECT x, y, z, r200c FROM {hosts} WHERE host_id = {host_id}")
    if not len(group["x"]):
        valid = describe_numbers(source.column(f"SELECT host_id FROM {hosts} ORDER BY 1"))
        raise HbtError(f"{source.path}: snapshot {number} has no host {host_id}.\nIts hosts are {valid}.")
    subhaloes, ids, offsets = access.fetch_lists(
        connection,
        f"""SELECT rank, particle_ids FROM {subhaloes_of(finder, number)}
            JOIN {lists_of(finder, number)} USING (subhalo_id)
            WHERE host_id = {host_id} ORDER BY rank""",
    )
    read, index = access.read_traced(
        connection, source.path, access.traced_run(connection, source.path, run), number
    )
    places = access.wrapped(read.particles.positions - access.stack(group, *"xyz"), read.simulation.box_size)
    rows = index.rows(ids)
    rank = np.full(len(places), -1)
    rank[rows[rows >= 0]] = np.repeat(subhaloes["rank"], np.diff(offsets))[rows >= 0]

    plane, r200c = ["xyz".index(axis) for axis in axes], np.nan_to_num(group["r200c"][0])
    extent = (
        np.quantile(np.abs(places[rank >= 0][:, plane]), 0.999) if len(ids) else 50 * read.epoch.softenings[1]
    )
    half = width / 2 if width else 1.08 * max(extent, r200c)
    shown = np.flatnonzero(
        (np.abs(places[:, plane]) < half).all(axis=1) & ((np.abs(places) < half).all(axis=1) | (rank >= 0))
    )
    if len(shown) > _MOST_POINTS:
        shown = np.random.default_rng(0).choice(shown, _MOST_POINTS, replace=False)
    shown = shown[np.argsort(rank[shown], kind="stable")]  # small satellites on top
    x, y, rank = places[shown, plane[0]], places[shown, plane[1]], rank[shown]
    size = float(np.clip(250 / np.sqrt(len(shown) + 1), 0.3, 8))
    for chosen, colour, scale, alpha in (
        (rank < 0, "0.8", 1, 1),
        (rank == 0, "0.25", 1, 0.45),
        (rank > 0, _COLOURS[(rank[rank > 0] - 1) % len(_COLOURS)], 1.8, 1),
    ):
        ax.scatter(x[chosen], y[chosen], size * scale, colour, lw=0, alpha=alpha, rasterized=True)
    if r200c:
        ax.add_patch(
            Circle((0, 0), r200c, fill=False, ls="--", lw=0.8, color="black", label=r"$R_\mathrm{200c}$")
        )
        ax.legend(loc="upper right")
    count = int(np.sum(subhaloes["rank"] > 0))
    title = (
        f"Host {host_id}, {source.when(number)}: {count:,} satellite{'s' * (count != 1)} in {plain(finder)}"
    )
    ax.set(xlim=(-half, half), ylim=(-half, half), title=title)


def _hosts_with_lists(source: Source, finder: str, number: int) -> str:
    """A subquery for the finder's hosts, if it has the particle lists to draw them."""
    if finder == OURS:
        access.snapshots_with_lists(source.connection, source.path, [number], asked_for=True)
        return f"(FROM hosts WHERE snapshot = {number})"
    here = f"WHERE snapshot = {number} AND finder = {literal(finder)}"
    usable = source.column(f"SELECT same_run AND has_all_particle_lists FROM external_snapshots {here}")
    if usable != [True]:
        source.finders(finder, number)
        raise HbtError(
            f"{source.path}: {finder!r} has no lists of this run's particles in snapshot {number}.\n"
            "Choose one finder that has them."
        )
    return f"(FROM external_hosts {here})"

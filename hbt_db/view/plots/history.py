"""One track through time, and the tree below it."""

from typing import Annotated, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator
from matplotlib.transforms import offset_copy

from hbt_db.errors import HbtError
from hbt_db.store import coverage
from hbt_db.store.choosing import require_subhalo
from hbt_db.store.fetching import in_list
from hbt_db.view.forest import Forest
from hbt_db.view.plots.style import BLUE, GREEN, GREY, MPC, MSUN, ORANGE, RED, plain, plain_log_ticks
from hbt_db.view.source import NothingToDraw, Redshift, Source, StrippedTrack
from hbt_db.view.subhalo_columns import column_named, joined, narrow_to, numeric_columns

_EVENT_MARKERS = {
    "infall": "v",
    "ejection": "^",
    "host_change": "D",
    "central_swap": "s",
    "revival": "*",
    "sinking": "P",
    "disruption": "X",
}
_LINKS: dict[str, Any] = {
    "merger": {"color": GREY, "lw": 0.8},
    "splinter": {"color": GREEN, "lw": 1.2, "ls": "--"},
}
_ROLES = {"central": BLUE, "satellite": ORANGE}


def branch_history(
    source: Source,
    ax: Axes,
    *,
    track_id: StrippedTrack = None,
    column: Annotated[str, "any number stored or measured for a subhalo, or for its host"] = "m_bound",
) -> None:
    """A track's bound mass or another column through its life, with its events and distance from its host."""
    source.keep_little()
    clock, clock_label = source.clock
    quantity = column_named(numeric_columns(source.connection), column)
    is_mass = quantity.key == "subhaloes.m_bound"
    unit = MSUN if quantity.unit == "Msun/h" else plain(quantity.unit)
    name = "Bound mass" if is_mass else plain(quantity.name)
    ax.set(xlabel=clock_label, ylabel=f"{name} [{unit}]" if unit else name)
    track_id = source.track(track_id, source.snapshot(), "rank = 0, m_bound - m_peak, m_peak DESC")
    ax.set_title(f"Track {track_id}")
    narrow_to(source.connection, [track_id])
    life = source.table(
        f"""SELECT snapshot, e.{clock} AS moment, t.{quantity.sql}::DOUBLE AS value,
                   if(s.rank > 0, periodic_distance(s, h, box_size), NULL)::DOUBLE AS distance
            FROM subhaloes AS s JOIN snapshots AS e USING (snapshot)
            LEFT JOIN hosts AS h USING (snapshot, host_id)
            {joined(source.connection, quantity.table)} CROSS JOIN simulation
            WHERE s.track_id = {track_id} ORDER BY snapshot"""
    )
    is_known = np.isfinite(life["value"])
    if not is_known.any():
        if quantity.table in coverage.DEFINITIONS:
            coverage.require(source.connection, source.path, quantity.table, int(life["snapshot"][-1]))
        raise NothingToDraw(f"No {name} on this branch")
    times = life["moment"][is_known]
    values = life["value"][is_known]
    if is_mass or (values.min() > 0 and quantity.suits_log_scale(values)):
        ax.set_yscale("log")
    handles: list[Any] = ax.plot(times, values, ".-", ms=4, color=BLUE, label=name)

    happenings = f"SELECT {clock} FROM events JOIN snapshots USING (snapshot) WHERE track_id = ? AND kind = ?"
    for kind, marker in _EVENT_MARKERS.items():
        if when := source.column(happenings, [track_id, kind]):
            marks = when, np.interp(when, times, values)
            handles += ax.plot(*marks, marker, color=RED, mfc="white", ms=7, label=kind.replace("_", " "))
    if np.isfinite(distances := life["distance"]).any():
        right = ax.twinx()
        handles += right.plot(
            life["moment"], distances, ".-", ms=3, color="0.7", label="distance (right axis)"
        )
        right.set(ylabel=f"Distance from the host's centre [{MPC}]", ylim=(0, None))
        ax.set_zorder(right.get_zorder() + 1)
        ax.patch.set_visible(False)
    # Below the axes: Matplotlib's search for a free corner does not see the curve on the twin axes.
    below = offset_copy(ax.transAxes, ax.figure.figure, y=-30, units="points")
    ax.legend(handles=handles, loc="upper center", bbox_to_anchor=(0.5, 0), bbox_transform=below, ncols=3)


def merger_tree(
    source: Source,
    ax: Axes,
    *,
    track_id: Annotated[int | None, "track at the root; by default the heaviest"] = None,
    max_branches: Annotated[int, "most branches to draw"] = 30,
    snapshot: Annotated[int | None, "snapshot of the root; by default its last"] = None,
    redshift: Redshift = None,
) -> None:
    """The heaviest branches below a subhalo, with its satellites and splinters."""
    if max_branches < 1:
        raise HbtError(f"max_branches: {max_branches} leaves nothing to draw.\nGive 1 or more.")
    source.keep_little()
    clock, clock_label = source.clock
    ax.set(xlabel=clock_label, ylabel="Track")
    wanted = None if snapshot is None and redshift is None else source.snapshot(snapshot, redshift)
    track_id = source.track(track_id, source.snapshot(wanted), "m_bound DESC")
    number = require_subhalo(source.connection, source.path, track_id, wanted)
    tracks, total = _branches(source, track_id, number, max_branches)
    row_of, chosen = {track: row for row, track in enumerate(tracks)}, in_list(tracks)

    nodes = source.table(
        f"""SELECT track_id, e.{clock} AS t, m_bound, rank
            FROM subhaloes JOIN snapshots AS e USING (snapshot)
            WHERE track_id {chosen} AND snapshot <= {number} ORDER BY track_id, snapshot"""
    )
    rows = np.array([row_of[track] for track in nodes["track_id"]])
    for row in row_of.values():
        ax.plot(nodes["t"][rows == row], rows[rows == row], color=GREY, lw=0.8, zorder=1)
    area = 6 + 2200 / max(len(tracks), 20) * np.sqrt(nodes["m_bound"] / nodes["m_bound"].max())
    colours = np.where(nodes["rank"] > 0, ORANGE, BLUE)
    ax.scatter(nodes["t"], rows, area, colours, ec="white", lw=0.3, zorder=3)

    for kind, start, end, first, second in source.connection.execute(
        f"""SELECT kind, a.{clock}, b.{clock}, track_id, descendant_track_id
            FROM links JOIN snapshots AS a USING (snapshot)
            JOIN snapshots AS b ON b.snapshot = descendant_snapshot
            WHERE kind <> 'main' AND track_id {chosen} AND descendant_track_id {chosen}
              AND b.snapshot <= {number}"""
    ).fetchall():
        ax.plot([start, end], [row_of[first], row_of[second]], zorder=2, **_LINKS[kind])
    survivors = source.column(
        f"""SELECT track_id FROM sat_of_sat
            WHERE snapshot = {number} AND ancestor_track_id = {track_id} AND track_id {chosen}"""
    )
    ends = np.full(len(survivors), nodes["t"].max())
    beyond = offset_copy(ax.transData, ax.figure.figure, x=9, units="points")
    survivor_rows = [row_of[track] for track in survivors]
    [arrows] = ax.plot(ends, survivor_rows, ">", ms=4, color=ORANGE, label="survives", transform=beyond)
    keys = [Line2D([], [], marker="o", ls="", color=colour, label=role) for role, colour in _ROLES.items()]
    keys += [Line2D([], [], label=kind, **style) for kind, style in _LINKS.items()]
    ax.legend(handles=[*keys, arrows], loc="upper center", ncols=5, columnspacing=0.8, handletextpad=0.4)
    if source.expanding:
        ax.set_xscale("log")
        plain_log_ticks(ax.xaxis)
    step = -(-len(tracks) // 40)
    ax.set_yticks(range(0, len(tracks), step), [str(track) for track in tracks[::step]], fontsize="x-small")
    ax.yaxis.set_minor_locator(NullLocator())
    ax.set_ylim(len(tracks) - 0.3, -1 - 0.1 * len(tracks))
    ax.set_title(f"Tree of track {track_id}, {source.when(number)}: {len(tracks)} of {total:,} branches")


def _branches(source: Source, root: int, number: int, most: int) -> tuple[list[int], int]:
    """The tracks to draw, in an order in which merger links do not cross, and how many there are in all."""
    forest = Forest(source.connection, number)
    tree = forest.tree_of(root)
    # A splinter that ends in another tree hangs from its origin here, and counts no more than that does.
    splinters = np.setdiff1d(forest.splinters_of(tree), tree)
    origins = forest.origin[splinters]
    branches = np.concatenate([tree, splinters])
    places = np.append(forest.place[tree], forest.place[origins] + 0.5)
    weights = np.append(forest.weight[tree], np.minimum(forest.weight[splinters], forest.weight[origins]))
    kept = np.argsort(-weights, kind="stable")[:most]
    return forest.track_id[branches[kept[np.argsort(places[kept])]]].tolist(), len(branches)

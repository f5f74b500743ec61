"""The report's own figures: our satellites beside SUBFIND's."""

from itertools import pairwise

import numpy as np
from matplotlib.axes import Axes

from hbt_db.view.plots.style import BLUE, MSUN, RED
from hbt_db.view.source import Source

# SUBFIND's mass is 0 where it has no counterpart of our subhalo.
_BOTH_MASSES = """
SELECT snapshot, s.track_id, time, r_over_r200c, s.m_bound AS ours, coalesce(e.m_bound, 0) AS subfind
FROM subhaloes AS s JOIN snapshots USING (snapshot) LEFT JOIN orbits USING (snapshot, track_id)
LEFT JOIN (FROM matches WHERE finder = 'subfind' AND side = 'own' AND category = 'bilateral')
    USING (snapshot, track_id)
LEFT JOIN external_subhaloes AS e USING (finder, snapshot, subhalo_id)
"""
_RADIAL_EDGES = np.array([0, 0.25, 0.5, 1, 1.5, 2, 3, np.inf])


def masses_of_one(source: Source, ax: Axes) -> None:
    [track_id] = source.column(
        """SELECT track_id FROM orbits JOIN tracks USING (track_id) WHERE r_over_r200c < 1
           GROUP BY track_id ORDER BY count(*) DESC, max(m_peak) DESC LIMIT 1"""
    )
    life = source.table(f"FROM ({_BOTH_MASSES}) WHERE track_id = {track_id} ORDER BY snapshot")
    inside = life["r_over_r200c"] < 1
    whole_height = ax.get_xaxis_transform()
    ax.fill_between(
        life["time"], 0, 1, inside, color="0.93", transform=whole_height, label="inside the host's R200c"
    )
    ax.plot(life["time"], life["subfind"] / 1e10, ".-", color=RED, label="SUBFIND")
    ax.plot(life["time"], life["ours"] / 1e10, ".-", color=BLUE, lw=2, label="hbt-db")
    ax.set(xlabel="Time [Gyr]", ylabel=f"Bound mass of track {track_id} [$10^{{10}}$ {MSUN}]")
    ax.set_ylim(0, 1.3 * ax.get_ylim()[1])
    ax.legend(loc="upper left", ncols=3, columnspacing=1, handlelength=1.5)


def share_found(source: Source, ax: Axes) -> None:
    satellites = source.table(f"FROM ({_BOTH_MASSES}) WHERE r_over_r200c IS NOT NULL")
    ours, _ = np.histogram(satellites["r_over_r200c"], _RADIAL_EDGES)
    both, _ = np.histogram(satellites["r_over_r200c"][satellites["subfind"] > 0], _RADIAL_EDGES)
    shells = [f"{inner:g}–{outer:g}" for inner, outer in pairwise(_RADIAL_EDGES[:-1])] + ["over 3"]
    ax.bar(shells, both, color=RED, label="found by both")
    ax.bar(shells, ours - both, bottom=both, color=BLUE, label="found by hbt-db alone")
    ax.set(xlabel="Distance from the host's centre / R200c", ylabel="Satellites, in all snapshots")
    ax.set_ylim(0, 1.2 * ours.max())
    ax.tick_params(axis="x", which="both", length=0)
    ax.legend(loc="upper left", ncols=2)

"""The demo's report: one HTML file, with its pictures and a tree explorer inside it."""

import base64
import inspect
import shlex
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, FileSystemLoader
from matplotlib.axes import Axes

from hbt_db.query.collecting import collect_query, collect_sql
from hbt_db.store.connection import reading
from hbt_db.version import __version__
from hbt_db.view.explorer import explore
from hbt_db.view.plots import picture, plot
from hbt_db.view.plots.style import BLUE, MSUN, RED
from hbt_db.view.report.own_property import m_30kpc
from hbt_db.view.source import Source

_FACTS = """
SELECT (SELECT max(n_particles) FROM snapshots) AS "particles",
       (SELECT count(*) FROM snapshots) AS "snapshots",
       (SELECT count(*) FROM subhaloes WHERE snapshot = snapshot_at(0)) AS "subhaloes at z = 0",
       (SELECT count(*) FROM tracks) AS "tracks",
       (SELECT count(*) FROM mergers) AS "mergers"
"""

_ONLY_SUBFINDS = """
SELECT count(*) FROM matches JOIN external_subhaloes USING (finder, snapshot, subhalo_id)
WHERE finder = 'subfind' AND side = 'external' AND category <> 'bilateral' AND rank > 0
"""

_RICHEST_HOST = "SELECT arg_max(central_track_id, (snapshot, n_subhaloes, m_fof)) FROM hosts"

# Of the satellites with a well sampled pericentre, the one seen most often, and its central.
_ORBITING_PAIR = """
SELECT track_id, central_track_id FROM orbits
WHERE (track_id, central_track_id) IN (
    SELECT (track_id, host_track_id) FROM passages
    WHERE kind = 'pericentre' AND is_well_sampled AND number > 0)
GROUP BY ALL ORDER BY count(*) DESC, track_id LIMIT 1
"""

# SUBFIND's mass is 0 where it has no counterpart of our subhalo.
_BOTH_MASSES = """
SELECT snapshot, s.track_id, time, r_over_r200c, s.m_bound AS ours, coalesce(e.m_bound, 0) AS subfind
FROM subhaloes AS s JOIN snapshots USING (snapshot) LEFT JOIN orbits USING (snapshot, track_id)
LEFT JOIN (FROM matches WHERE finder = 'subfind' AND side = 'own' AND category = 'bilateral')
    USING (snapshot, track_id)
LEFT JOIN external_subhaloes AS e USING (finder, snapshot, subhalo_id)
"""
_RADIAL_EDGES = np.array([0, 0.25, 0.5, 1, 1.5, 2, 3, np.inf])

_QUESTION = """\
SELECT track_id, m_bound, m_30kpc, concentration
FROM subhaloes
JOIN properties USING (snapshot, track_id)
JOIN halo_properties USING (snapshot, track_id)
WHERE snapshot = snapshot_at(0) AND rank = 0
ORDER BY m_bound DESC LIMIT 4"""


def write_report(catalogue: Path, output: Path) -> None:
    """For a catalogue that has been matched with SUBFIND, and measured with the property m_30kpc."""
    with reading(catalogue) as connection:
        source = Source(catalogue, connection)
        [richest] = source.column(_RICHEST_HOST)
        [only_subfinds] = source.column(_ONLY_SUBFINDS)
        [(satellite, central)] = connection.sql(_ORBITING_PAIR).fetchall()
        drawings: dict[str, Any] = {
            "masses_of_one": partial(_masses_of_one, source),
            "share_found": partial(_share_found, source),
            "orbit": lambda ax: plot(catalogue, "orbit", ax=ax, track_id=satellite, about=central),
        }
        pictures = {name: base64.b64encode(picture(draw, "png")).decode() for name, draw in drawings.items()}
        facts, answer = (collect_sql(connection, catalogue, sql) for sql in (_FACTS, _QUESTION))
        ours, theirs = (
            collect_query(connection, catalogue, "tree_quality", {"finder": finder})
            .pandas()
            .set_index("measure")
            for finder in ("hbt-db", "subfind")
        )
    templates = Environment(loader=FileSystemLoader(Path(__file__).parent), autoescape=True)
    page = templates.get_template("report.html").render(
        version=__version__,
        name=str(catalogue),
        quoted_name=shlex.quote(str(catalogue)),
        facts=dict(zip(facts.columns, facts.fetchall()[0], strict=True)),
        richest=richest,
        explorer=explore(catalogue, richest)._html,
        satellite=satellite,
        central=central,
        only_subfinds=only_subfinds,
        pictures=pictures,
        ours=ours,
        theirs=theirs,
        own_property=inspect.getsource(m_30kpc).replace(": Any", ""),
        question=_QUESTION,
        answer=answer,
    )
    output.write_text(page, encoding="utf-8")


def _masses_of_one(source: Source, ax: Axes) -> None:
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


def _share_found(source: Source, ax: Axes) -> None:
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

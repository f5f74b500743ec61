"""The demo's report: one HTML file, with its pictures and a tree explorer inside it."""

import base64
import inspect
import io
import shlex
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib
from jinja2 import Environment, FileSystemLoader
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hbt_db.query.running import run_query, run_sql
from hbt_db.store.connection import reading
from hbt_db.version import __version__
from hbt_db.view.explorer import explore
from hbt_db.view.plots.source import Source
from hbt_db.view.plots.style import STYLE
from hbt_db.view.report import figures
from hbt_db.view.report.own_property import m_30kpc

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

_QUESTION = """\
SELECT track_id, m_bound, m_30kpc, concentration
FROM subhaloes
JOIN properties USING (snapshot, track_id)
JOIN halo_properties USING (snapshot, track_id)
WHERE snapshot = snapshot_at(0) AND rank = 0
ORDER BY m_bound DESC LIMIT 4"""

_TREE_MEASURES = {
    "final_satellites": "Satellites that survive to the end",
    "births_from_nothing": "Subhaloes that appear from nothing",
    "ends_without_descendant": "Subhaloes that vanish",
    "gaps": "Gaps in a branch",
    "spikes_and_dips": "Spikes and dips in mass",
    "unexplained_doublings": "Unexplained doublings in mass",
}


def write_report(catalogue: Path, output: Path) -> None:
    """For a catalogue that has been matched with SUBFIND, and measured with the property m_30kpc."""
    with reading(catalogue) as connection:
        source = Source(catalogue, connection)
        [richest] = source.column(_RICHEST_HOST)
        [only_subfinds] = source.column(_ONLY_SUBFINDS)
        satellite, central = figures.orbiting_pair(source)
        drawings = (figures.masses_of_one, figures.share_found, figures.orbit_of_one)
        pictures = {draw.__name__: _picture(source, draw) for draw in drawings}
    facts = run_sql(catalogue, _FACTS)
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
        tree_quality=_tree_quality(catalogue),
        own_property=inspect.getsource(m_30kpc).replace(": Any", ""),
        question=_QUESTION,
        answer=run_sql(catalogue, _QUESTION),
    )
    output.write_text(page, encoding="utf-8")


def _picture(source: Source, draw: Callable[[Source, Axes], None]) -> str:
    content = io.BytesIO()
    with matplotlib.rc_context(STYLE):
        figure = Figure(figsize=(5.4, 3.8), layout="constrained")
        draw(source, figure.subplots())
        figure.savefig(content, format="png", dpi=170)
    return "data:image/png;base64," + base64.b64encode(content.getvalue()).decode()


def _tree_quality(catalogue: Path) -> list[dict[str, Any]]:
    ours = run_query(catalogue, "tree_quality").pandas().set_index("measure")
    theirs = run_query(catalogue, "tree_quality", finder="subfind").pandas().set_index("measure")
    return [
        {
            "words": words,
            "fewest": ours["min_n_bound"][measure],
            "ours": int(ours["value"][measure]),
            "subfind": int(theirs["value"][measure]),
        }
        for measure, words in _TREE_MEASURES.items()
    ]

"""The demo's report: one HTML file, with its pictures and a tree explorer inside it."""

import base64
import inspect
import shlex
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader
from matplotlib.axes import Axes

from hbt_db.query.collecting import collect_query, collect_sql
from hbt_db.store.connection import reading
from hbt_db.version import __version__
from hbt_db.view.explorer import explore
from hbt_db.view.plots import picture, plot
from hbt_db.view.report import figures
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
        pictures = {
            "masses_of_one": _picture(partial(figures.masses_of_one, source)),
            "share_found": _picture(partial(figures.share_found, source)),
            "orbit": _picture(lambda ax: plot(catalogue, "orbit", ax=ax, track_id=satellite, about=central)),
        }
        facts, answer = (collect_sql(connection, catalogue, sql) for sql in (_FACTS, _QUESTION))
        ours, theirs = (_tree_quality(source, finder) for finder in ("hbt-db", "subfind"))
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


def _picture(draw: Callable[[Axes], Any]) -> str:
    return "data:image/png;base64," + base64.b64encode(picture(draw, "png")).decode()


def _tree_quality(source: Source, finder: str) -> dict[str, Any]:
    rows = (
        collect_query(source.connection, source.path, "tree_quality", {"finder": finder}).arrow().to_pylist()
    )
    return {row["measure"]: row for row in rows}

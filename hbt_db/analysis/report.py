"""The demo's report: one HTML file, with its pictures inside it."""

import base64
import shlex
from html import escape
from pathlib import Path

from hbt_db import __version__
from hbt_db.analysis.plots import render
from hbt_db.catalogue.connection import reading

_FIGURES = {
    "host": "The heaviest host. Its central is grey, and each satellite has a colour.",
    "merger_tree": "The heaviest central's tree. A branch turns orange at infall, and ends in a merger.",
    "branch_history": "One satellite's life: it grows as a central, falls in and is stripped.",
    "mass_function": "Satellites per unit host mass, beside the power law of Giocoli et al. (2010).",
    "cross_match": "Each subhalo against its counterpart in SUBFIND, matched by shared particles.",
    "profiles": "A heavy satellite and the matter around it, as each finder divides them.",
}

_FACTS = """
WITH last AS (FROM subhaloes WHERE snapshot = (SELECT max(snapshot) FROM snapshots))
SELECT (SELECT max(n_particles) FROM snapshots) AS "particles",
       (SELECT count(*) FROM snapshots) AS "snapshots",
       (SELECT count(*) FROM tracks) AS "tracks",
       (SELECT count(*) FROM links WHERE kind = 'merger') AS "mergers",
       (SELECT count(*) FROM last WHERE rank = 0) AS "final centrals",
       (SELECT count(*) FROM last WHERE rank > 0) AS "final satellites"
"""

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 70rem; margin: 2rem auto; padding: 0 1rem }
.facts { display: flex; flex-wrap: wrap; gap: 1rem 2.5rem; padding: 0; list-style: none }
.facts b { display: block; font-size: 1.6rem; color: #0072b2 }
main { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(26rem, 100%), 1fr)); gap: 2rem }
figure { margin: 0; min-width: 0 }
img { width: 100%; aspect-ratio: 5 / 4; object-fit: contain }
pre { background: #f3f3f3; padding: .5rem .75rem; overflow-x: auto; font-size: .8rem }
"""


def write_report(catalogue: Path, output: Path, run: Path) -> None:
    """For a catalogue that has been matched with SUBFIND and measured."""
    with reading(catalogue) as connection:
        facts = connection.sql(_FACTS)
        counts = dict(zip(facts.columns, facts.fetchall()[0], strict=True))
    name = shlex.quote(catalogue.name)
    figures = []
    for kind, caption in _FIGURES.items():
        picture = base64.b64encode(
            render(catalogue, kind, "png", {"run": run} if kind == "host" else {}, dpi=130)
        ).decode()
        figures.append(
            f'<figure><img alt="{escape(caption)}" src="data:image/png;base64,{picture}">'
            f"<figcaption>{escape(caption)}</figcaption>"
            f"<pre>{escape(f'hbt-db plot {name} {kind} -o {kind}.pdf')}</pre></figure>"
        )
    commands = (
        f"hbt-db query {name}    # lists the named queries\n"
        f'hbt-db sql {name} "SELECT fate, count(*) FROM tracks GROUP BY fate"\n'
        f"hbt-db export {name} --format lhalotree -o trees\n"
        "hbt-db trace YOUR_RUN -o yours.duckdb"
    )
    page = f"""<!DOCTYPE html>
<html lang="en">
<head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>hbt-db demo</title><style>{_STYLE}</style></head>
<body>
<h1>Subhaloes and merger trees of the example run</h1>
<p>hbt-db {__version__} traced a small GADGET-4 box into <code>{escape(catalogue.name)}</code>, and compared
the result with the run's own SUBFIND catalogues.</p>
<ul class="facts">{"".join(f"<li><b>{count:,}</b>{what}</li>" for what, count in counts.items())}</ul>
<main>{"".join(figures)}</main>
<h2>What next</h2>
<pre>{escape(commands)}</pre>
</body>
</html>
"""
    output.write_text(page, encoding="utf-8")

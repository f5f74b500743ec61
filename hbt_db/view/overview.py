"""A catalogue in Jupyter: the run, what is stored, and where to go from here."""

from pathlib import Path

from hbt_db.errors import HbtError
from hbt_db.query import display
from hbt_db.store.coverage import missing_index_message
from hbt_db.store.summary import facts, summarise
from hbt_db.view.browsing import Tables

_NEXT_STEPS = "Press Tab after .tables. or .query. or .plot. to see the choices, or try .subhalo(track_id)."
_COUNTED = ("hosts", "subhaloes", "tracks", "galaxies")


def overview_html(path: Path) -> str:
    try:
        summary = summarise(path)
        tables = Tables(path)
    except HbtError as error:  # locked or gone: that is the state to show
        return display.page(display.heading(path.name), display.paragraph(str(error)))
    rows = summary["rows"]
    counts = ", ".join(f"{rows[name]:,} {name}" for name in _COUNTED if rows[name])
    lines = [*facts(summary), ("rows", counts or "none yet")]
    if own := [name for name in tables.properties if name not in ("snapshot", "track_id")]:
        lines.append(("properties", ", ".join(own)))
    return display.page(
        display.heading(path.name, f"hbt-db catalogue, {summary['bytes'] / 1e6:,.1f} MB"),
        "" if summary["indexed"] else display.paragraph(missing_index_message(path)),
        display.grid((), lines),
        display.folded(f"{len(tables)} tables and views", tables._repr_html_()),
        display.footnote(_NEXT_STEPS),
    )

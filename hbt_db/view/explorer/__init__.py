"""The tree explorer: one HTML page that needs no network and no server.

Python chooses the branches, packs their rows and declares the Bokeh figures. The scripts in web/ fill
those figures in the browser.
"""

import base64
from html import escape
from pathlib import Path
from typing import Any

from bokeh.embed import json_item
from bokeh.palettes import Viridis256
from bokeh.resources import Resources
from jinja2 import Environment, FileSystemLoader

from hbt_db.errors import HbtError
from hbt_db.settings.values import parse_value
from hbt_db.store.connection import PathLike, reading
from hbt_db.view.explorer import figures
from hbt_db.view.explorer.contents import Limits, read_contents
from hbt_db.view.saving import save_file
from hbt_db.view.source import Source

_WEB = Path(__file__).parent / "web"
_PALETTES = {"light": Viridis256[16:236:4], "dark": Viridis256[64::4]}  # without what the page would hide
MOST_BYTES = 10_000_000
# These are tried in turn until the page is small enough. The chosen tree is the last thing to be cut.
LIMITS = (
    Limits(branches=10_000, subhaloes=600_000, other_subhaloes=40_000, values=1_000_000),
    Limits(branches=10_000, subhaloes=600_000, other_subhaloes=10_000, values=150_000),
    Limits(branches=6_000, subhaloes=300_000, other_subhaloes=10_000, values=150_000),
    Limits(branches=2_000, subhaloes=100_000, other_subhaloes=5_000, values=100_000),
)


class Explorer:
    """A tree explorer. JupyterLab shows it when it ends a cell, and `save` writes it as one file."""

    def __init__(self, html: str, summary: str) -> None:
        self._html = html
        self._summary = summary

    def save(self, output: PathLike) -> None:
        """Write the page to a file whose name ends in .html, replacing any that is there."""
        save_file(Path(output).expanduser(), (".html", ".htm"), self._html.encode)

    def __str__(self) -> str:
        return self._summary

    def __repr__(self) -> str:
        return f"<Explorer: {self._summary}>"

    def _repr_html_(self) -> str:
        # A frame keeps the page's styles, keys and copy of Bokeh apart from the notebook's. A notebook that
        # is not trusted loses the frame and the style, and so shows the advice.
        return f"""<div>
<style>.hbt-db-advice {{ display: none }}</style>
<p class="hbt-db-advice">An explorer of {escape(self._summary)} belongs here. To see it, run this cell again,
or trust the notebook: in JupyterLab, choose View, Activate Command Palette, Trust Notebook.</p>
<iframe class="hbt-db-explorer" title="Tree explorer" srcdoc="{escape(self._html)}"
style="width: 100%; height: 720px; box-sizing: border-box; border: 1px solid #8884; border-radius: 8px">
</iframe></div>"""


def explore(catalogue: PathLike, track_id: int | str | None = None, *, colour: str | None = None) -> Explorer:
    """The explorer, opened on a track's tree; by default on that of the heaviest halo."""
    try:
        wanted = parse_value(int | None, track_id)  # pandas may have made it 45.0
    except ValueError:
        raise HbtError(f"{track_id!r} is not the number of a track.\nGive one whole number.") from None
    with reading(catalogue) as connection:
        source = Source(Path(catalogue), connection)
        source.keep_little()
        [last] = source.column("SELECT max(last_snapshot) FROM tracks")
        if last is None:
            raise HbtError(f"{catalogue}: it holds no subhaloes, and so no trees.\nTrace later snapshots.")
        root = source.track(wanted, last, "rank > 0, m_bound DESC")
        for contents in read_contents(source, root, colour, LIMITS):
            html = _render(contents)
            if len(html.encode()) < MOST_BYTES:
                break
    return Explorer(html, contents["summary"])


def _render(contents: dict[str, Any]) -> str:
    """The contents, the figures, BokehJS and the files of web/, as one page."""
    charts = figures.chart("mass", "log"), figures.chart("orbit", "linear")
    # An import map lets the scripts import each other by name, although none of them is a file any more.
    scripts = {}
    for script in sorted(_WEB.glob("*.js")):
        named = script.read_bytes() + f"//# sourceURL={script.name}".encode()  # for the browser's errors
        scripts[script.name] = "data:text/javascript;base64," + base64.b64encode(named).decode()
    templates = Environment(loader=FileSystemLoader(_WEB), autoescape=True)
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return templates.get_template("page.html").render(
        contents=contents,
        figures={plot.name: json_item(plot) for plot in (figures.tree(), figures.projection(), *charts)},
        palettes=_PALETTES,
        bokeh=Resources(mode="inline", components=["bokeh"], log_level="warn", minified=True).render_js(),
        import_map={"imports": scripts},
    )

"""Puts the contents, the figures, BokehJS and the files of web/ into one HTML page."""

import base64
from pathlib import Path
from typing import Any

from bokeh.embed import json_item
from bokeh.palettes import Viridis256
from bokeh.resources import Resources
from jinja2 import Environment, FileSystemLoader

from hbt_db.view.explorer import figures

_WEB = Path(__file__).parent / "web"
_PALETTES = {"light": Viridis256[16:236:4], "dark": Viridis256[64::4]}  # without what the page would hide


def render_page(contents: dict[str, Any]) -> str:
    plots = (
        figures.tree(),
        figures.projection(),
        figures.chart("mass", "log"),
        figures.chart("orbit", "linear"),
    )
    templates = Environment(loader=FileSystemLoader(_WEB), autoescape=True)
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    bokeh = Resources(mode="inline", components=["bokeh"], log_level="warn", minified=True)
    return templates.get_template("page.html").render(
        contents=contents,
        figures={plot.name: json_item(plot) for plot in plots},
        palettes=_PALETTES,
        bokeh=bokeh.render_js(),
        import_map=_import_map(),
    )


def _import_map() -> dict[str, dict[str, str]]:
    """Lets the scripts import each other by name, although none of them is a file any more."""
    addresses = {}
    for script in sorted(_WEB.glob("*.js")):
        named = script.read_bytes() + f"//# sourceURL={script.name}".encode()  # for the browser's errors
        addresses[script.name] = "data:text/javascript;base64," + base64.b64encode(named).decode()
    return {"imports": addresses}

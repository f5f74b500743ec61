"""The tree explorer: one HTML page that needs no network and no server.

Python chooses the branches, packs their rows and declares the Bokeh figures. The scripts in web/ fill
those figures in the browser.
"""

import operator
from html import escape
from pathlib import Path
from typing import Any

from duckdb import DuckDBPyConnection

from hbt_db.errors import HbtError
from hbt_db.query.running import require_index
from hbt_db.store.choosing import require_subhalo
from hbt_db.store.connection import PathLike, reading
from hbt_db.store.replacing import replacing
from hbt_db.view.explorer.contents import read_contents
from hbt_db.view.explorer.limits import LIMITS, MOST_BYTES
from hbt_db.view.explorer.page import render_page


class Explorer:
    """A tree explorer. JupyterLab shows it when it ends a cell, and `save` writes it as one file."""

    def __init__(self, html: str, summary: str) -> None:
        self._html = html
        self._summary = summary

    def save(self, output: PathLike) -> None:
        """Write the page to a file whose name ends in .html, replacing any that is there."""
        path = page_path(output)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with replacing(path) as draft:
                draft.write_text(self._html, encoding="utf-8")
        except OSError as error:
            raise HbtError(f"{path}: cannot be written ({error.strerror}).\nChoose another place.") from None

    def __str__(self) -> str:
        return self._summary

    def __repr__(self) -> str:
        return f"<Explorer: {self._summary}>"

    def _repr_html_(self) -> str:
        # A frame keeps the page's styles, keys and copy of Bokeh apart from the notebook's.
        return (
            '<div><iframe class="hbt-db-explorer" title="Tree explorer" '
            'style="width: 100%; height: 720px; box-sizing: border-box; border: 1px solid #8884; '
            f'border-radius: 8px" srcdoc="{escape(self._html)}"></iframe></div>'
        )


def explore(catalogue: PathLike, track_id: int | str | None = None, *, colour: str | None = None) -> Explorer:
    """The explorer, opened on a track's tree; by default on that of the heaviest halo."""
    path = Path(catalogue)
    wanted = None if track_id is None else _whole_number(track_id)
    with reading(path) as connection:
        require_index(connection, path)
        root = _heaviest_halo(connection, path) if wanted is None else wanted
        require_subhalo(connection, path, root, None)
        for limits in LIMITS:
            contents = read_contents(connection, path, root, colour, limits)
            html = render_page(contents)
            if len(html.encode()) < MOST_BYTES:
                break
    return Explorer(html, contents["summary"])


def page_path(output: PathLike) -> Path:
    """Refuses any other ending, so that a slip cannot replace a catalogue."""
    path = Path(output).expanduser()
    if path.suffix.lower() not in (".html", ".htm"):
        raise HbtError(f"{path}: not the name of a web page.\nEnd it with .html.")
    return path


def _heaviest_halo(connection: DuckDBPyConnection, path: Path) -> int:
    [(track_id,)] = connection.sql(
        "SELECT arg_max(track_id, (snapshot, rank = 0, m_bound, -track_id)) FROM subhaloes"
    ).fetchall()
    if track_id is None:
        raise HbtError(
            f"{path}: it holds no subhaloes, so there is no tree to explore.\nTrace later snapshots."
        )
    return int(track_id)


def _whole_number(value: Any) -> int:
    try:
        number = int(value) if isinstance(value, str) else operator.index(value)
        if abs(number) < 2**63:
            return number
    except (TypeError, ValueError):
        pass
    raise HbtError(f"track_id: {value!r} is not the number of a track.\nGive one whole number.")

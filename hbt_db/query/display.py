"""HTML for Jupyter. It sets no colours, so that it follows a light or a dark theme. All text is escaped."""

from collections.abc import Iterable, Sequence
from html import escape

_LEFT = ' style="text-align: left"'
_FAINT = "font-weight: normal; opacity: 0.75"


def heading(title: str, remark: str = "") -> str:
    return f'<p><b>{escape(title)}</b> <span style="{_FAINT}">{escape(remark)}</span></p>'


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def footnote(text: str) -> str:
    return f'<p style="{_FAINT}">{escape(text)}</p>'


def folded(title: str, content: str) -> str:
    return f"<details><summary>{escape(title)}</summary>{content}</details>"


def page(*parts: str) -> str:
    """The classes keep MathJax from reading a user's dollar signs."""
    return f'<div class="tex2jax_ignore mathjax_ignore" style="overflow-x: auto">{"".join(parts)}</div>'


def grid(
    head: Sequence[str],
    rows: Iterable[Sequence[str]],
    *,
    units: Sequence[str] = (),
    numeric: Sequence[int] = (),
) -> str:
    """A table, with the columns at the positions `numeric` to the right, and `units` under the head."""

    def line(cells: Sequence[str], tag: str) -> str:
        parts = (f"<{tag}{'' if i in numeric else _LEFT}>{escape(c)}</{tag}>" for i, c in enumerate(cells))
        return f"<tr>{''.join(parts)}</tr>"

    top = line(head, "th") if head else ""
    if any(units):
        top += "<tr>" + "".join(f'<th style="{_FAINT}">{escape(unit)}</th>' for unit in units) + "</tr>"
    body = "".join(line(row, "td") for row in rows)
    return f'<table style="margin-left: 0"><thead>{top}</thead><tbody>{body}</tbody></table>'

"""Rows as plain text, and as HTML for Jupyter, which escapes all text and sets no colours of its own."""

from collections.abc import Iterable, Iterator, Sequence
from html import escape
from itertools import chain
from typing import Any

_LEFT = ' style="text-align: left"'
_FAINT = "font-weight: normal; opacity: 0.75"
_LIST_ITEMS_SHOWN = 8


def aligned(columns: Sequence[str], batches: Iterable[Sequence[Sequence[Any]]]) -> Iterator[str]:
    """Lines of a plain table, with numbers to the right. The first batch sets the widths."""
    batches = iter(batches)
    first = next(batches, [])
    widths = [max([len(name), *(len(cell(row[i])) for row in first)]) for i, name in enumerate(columns)]
    is_text = [any(isinstance(row[i], str | list) for row in first) for i in range(len(columns))]

    def line(cells: Iterable[str]) -> str:
        parts = zip(cells, widths, is_text, strict=True)
        return "  ".join(c.ljust(width) if left else c.rjust(width) for c, width, left in parts).rstrip()

    yield line(columns)
    yield line("-" * width for width in widths)
    for row in chain(first, chain.from_iterable(batches)):
        yield line(map(cell, row))


def cell(value: Any) -> str:
    if value is None:
        return "NULL"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, list):
        rest = [f"... {len(value):,} in all"] if len(value) > _LIST_ITEMS_SHOWN else []
        return "[" + ", ".join([*map(cell, value[:_LIST_ITEMS_SHOWN]), *rest]) + "]"
    text = str(value)
    return text if text.isprintable() else repr(text)[1:-1]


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

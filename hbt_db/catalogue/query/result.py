"""The answer to a query."""

import html
from collections.abc import Iterator
from functools import cache
from typing import TYPE_CHECKING, Any

import duckdb
from duckdb import DuckDBPyConnection, DuckDBPyRelation

from hbt_db.catalogue.query.output import aligned, cell

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd
    import pyarrow as pa

_ROWS_SHOWN = 20


class Result:
    """Rows held in memory, so they outlive the catalogue's file and can be read any number of times."""

    def __init__(self, table: "pa.Table") -> None:
        self._table = table
        self._next_row = 0

    @property
    def columns(self) -> list[str]:
        return list(self._table.column_names)

    def arrow(self) -> "pa.Table":
        return self._table

    def numpy(self) -> "dict[str, np.ndarray]":
        """An array per column; one that holds a NULL is a masked array."""
        return dict(_rescan(self._table).fetchnumpy()) if self.columns else {}

    def pandas(self) -> "pd.DataFrame":
        """A data frame in which integers stay integers, even beside a NULL."""
        return _rescan(self._table).df() if self.columns else self._table.to_pandas()

    def fetchall(self) -> list[tuple[Any, ...]]:
        """Every row, as a tuple."""
        return _tuples(self._table)

    def fetchone(self) -> tuple[Any, ...] | None:
        """The first row, then at each call the next, then None."""
        rows = _tuples(self._table.slice(self._next_row, 1))
        self._next_row += len(rows)
        return rows[0] if rows else None

    fetchnumpy = numpy
    df = pandas

    def __len__(self) -> int:
        return int(self._table.num_rows)

    def __iter__(self) -> Iterator[tuple[Any, ...]]:
        return iter(self.fetchall())

    def __getitem__(self, column: str) -> "np.ndarray":
        if column not in self.columns:
            raise KeyError(f"No column {column!r}; choose from: {', '.join(self.columns)}")
        return Result(self._table.select([self.columns.index(column)])).numpy()[column]

    def __repr__(self) -> str:
        return "\n".join([*aligned(self.columns, [self._preview()]), self._footer()])

    def _repr_html_(self) -> str:
        head = "".join(f"<th>{html.escape(name)}</th>" for name in self.columns)
        body = "".join(
            "<tr>" + "".join(f"<td>{html.escape(cell(value))}</td>" for value in row) + "</tr>"
            for row in self._preview()
        )
        return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table><p>{self._footer()}</p>"

    def _preview(self) -> list[tuple[Any, ...]]:
        return _tuples(self._table.slice(0, _ROWS_SHOWN))

    def _footer(self) -> str:
        shown = f", {_ROWS_SHOWN} shown" if len(self) > _ROWS_SHOWN else ""
        return f"({len(self):,} row{'' if len(self) == 1 else 's'}{shown})"


def collect(rows: DuckDBPyRelation | None) -> Result:
    import pyarrow as pa

    if rows is None:
        return Result(pa.Table.from_arrays([], names=[]))
    table = rows.to_arrow_table()
    for i, kind in enumerate(rows.types):
        if kind.id == "hugeint":  # any sum of integers; Arrow would make it a decimal
            for narrower in (pa.int64(), pa.uint64()):
                try:
                    table = table.set_column(i, table.column_names[i], table.column(i).cast(narrower))
                    break
                except pa.ArrowInvalid:
                    continue
    return Result(table)


def _tuples(table: "pa.Table") -> list[tuple[Any, ...]]:
    return list(zip(*(column.to_pylist() for column in table.columns), strict=True))


@cache
def _converter() -> DuckDBPyConnection:
    return duckdb.connect(config={"threads": 1, "autoinstall_known_extensions": False})


def _rescan(table: "pa.Table") -> DuckDBPyRelation:
    """Arrow's own conversions turn 64-bit IDs beside a NULL into floats; DuckDB's keep them."""
    return _converter().cursor().from_arrow(table.__arrow_c_stream__())

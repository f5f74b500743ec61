"""The answer to a query."""

import json
from collections.abc import Iterator, Mapping
from functools import cache
from typing import TYPE_CHECKING, Any

import duckdb
import pyarrow as pa
from duckdb import DuckDBPyConnection, DuckDBPyRelation

from hbt_db.errors import HbtError, UnknownNameError
from hbt_db.query import display
from hbt_db.query.display import aligned, cell
from hbt_db.settings.words import did_you_mean

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd
    from astropy.table import QTable

_ROWS_SHOWN = 20
_ITEMS_SHOWN = 100  # of a list; `cell` shortens it further


class Result:
    """The rows that `Catalogue.sql` and `Catalogue.query` return.

    They are held in memory, so they outlive the catalogue's file and can be read any number of times.
    `result["m_bound"]` is one column as an array, `len(result)` counts the rows, and iterating gives tuples.
    A result can be named in later SQL, like a data frame.

    Attributes:
        units: The unit of each column that is known to have one, such as `{"x": "comoving Mpc/h"}`. A column
            that SQL has scaled or multiplied has none here.
        meta: What the rows are about: `hubble_param`, the h of the units; and for a named query its name
            `query` and its `parameters`, defaults included.
        note: Which snapshot a named query picked by default or by redshift, in words; otherwise None.
    """

    def __init__(
        self,
        table: pa.Table,
        *,
        units: Mapping[str, str] | None = None,
        meta: Mapping[str, Any] | None = None,
        note: str | None = None,
    ) -> None:
        self._table = table
        self._next_row = 0
        self.units = {name: units[name] for name in table.column_names if units and name in units}
        self.meta = dict(meta or {})
        self.note = note

    @property
    def columns(self) -> list[str]:
        """The names of the columns, in order."""
        return list(self._table.column_names)

    @property
    def snapshot(self) -> int | None:
        """The snapshot that a named query used, however it was chosen; None if it used no single one."""
        return (self.meta.get("parameters") or {}).get("snapshot")

    def arrow(self) -> pa.Table:
        """The rows as a PyArrow table, without a copy.

        A field's metadata holds its `unit`, and the schema's holds each entry of `meta` as JSON. Parquet
        files that PyArrow writes keep both.
        """
        fields = [
            field.with_metadata({"unit": self.units[field.name]}) if field.name in self.units else field
            for field in self._table.schema
        ]
        schema = pa.schema(fields, metadata={key: json.dumps(value) for key, value in self.meta.items()})
        return pa.Table.from_arrays(self._table.columns, schema=schema)

    def numpy(self) -> "dict[str, np.ndarray]":
        """An array for each column, by name. One that holds a NULL is a masked array."""
        return dict(_rescan(self._table).fetchnumpy()) if self.columns else {}

    def pandas(self) -> "pd.DataFrame":
        """The rows as a data frame, in which integers stay integers, even beside a NULL.

        `frame.attrs` holds `units` and the entries of `meta`. pandas does not update them in arithmetic.
        """
        frame = _rescan(self._table).df() if self.columns else self._table.to_pandas()
        frame.attrs = {"units": dict(self.units), **self.meta}
        return frame

    def astropy(self) -> "QTable":
        """The rows as an Astropy `QTable`, whose columns are quantities. It needs `hbt-db[astropy]`.

        h is the unit `astropy.cosmology.units.littleh`, and `table.meta["hubble_param"]` is its value. A
        column's `info.description` says whether a length is comoving or physical. NULL is masked.
        """
        try:
            from hbt_db.query.astropy_table import astropy_table
        except ModuleNotFoundError as error:
            raise HbtError(
                f'Astropy cannot be imported ({error}).\nInstall it with: pip install "hbt-db[astropy]"'
            ) from error
        return astropy_table(self.numpy(), self.units, dict(self.meta))

    def fetchall(self) -> list[tuple[Any, ...]]:
        """Every row, as a tuple of Python values. NULL is None."""
        return _tuples(self._table)

    def fetchone(self) -> tuple[Any, ...] | None:
        """The first row, then at each call the next, then None."""
        rows = _tuples(self._table.slice(self._next_row, 1))
        self._next_row += len(rows)
        return rows[0] if rows else None

    fetchnumpy = numpy
    df = pandas
    fetchdf = pandas

    def __len__(self) -> int:
        return int(self._table.num_rows)

    def __iter__(self) -> Iterator[tuple[Any, ...]]:
        return iter(self.fetchall())

    def __getitem__(self, column: str) -> "np.ndarray":
        if column not in self.columns:
            nearest = did_you_mean(column, self.columns)
            raise UnknownNameError(f"No column {column!r}.{nearest}\nChoose from: {', '.join(self.columns)}.")
        return Result(self._table.select([self.columns.index(column)])).numpy()[column]

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any:
        return self.arrow().__arrow_c_stream__(requested_schema)

    def _ipython_key_completions_(self) -> list[str]:
        return self.columns

    def __repr__(self) -> str:
        return "\n".join([*aligned(self.columns, [self._preview()]), self._footer()])

    def _repr_html_(self) -> str:
        rows = self._preview()
        numeric = [i for i in range(len(self.columns)) if not any(isinstance(r[i], str | list) for r in rows)]
        units = [self.units.get(name, "") for name in self.columns]
        cells = [[cell(value) for value in row] for row in rows]
        return display.page(
            display.grid(self.columns, cells, units=units, numeric=numeric), display.footnote(self._footer())
        )

    def _preview(self) -> list[tuple[Any, ...]]:
        columns = self._table.slice(0, _ROWS_SHOWN).columns
        return list(zip(*(map(_previewed, column) for column in columns), strict=True))

    def _footer(self) -> str:
        shown = f", {_ROWS_SHOWN} shown" if len(self) > _ROWS_SHOWN else ""
        note = f"; {self.note}" if self.note else ""
        return f"({len(self):,} row{'' if len(self) == 1 else 's'}{shown}{note})"


def _previewed(value: pa.Scalar) -> Any:
    """A cluster's particle list is too long to turn into Python's integers only to be shown."""
    if isinstance(value, pa.ListScalar) and value.is_valid and len(value) > _ITEMS_SHOWN:
        return f"[{', '.join(map(cell, value.values[:8].to_pylist()))}, ... {len(value):,} in all]"
    return value.as_py()


def _tuples(table: pa.Table) -> list[tuple[Any, ...]]:
    return list(zip(*(column.to_pylist() for column in table.columns), strict=True))


@cache
def _converter() -> DuckDBPyConnection:
    return duckdb.connect(config={"threads": 1, "autoinstall_known_extensions": False})


def _rescan(table: pa.Table) -> DuckDBPyRelation:
    """Arrow's own conversions turn 64-bit IDs beside a NULL into floats; DuckDB's keep them."""
    return _converter().cursor().from_arrow(table.__arrow_c_stream__())

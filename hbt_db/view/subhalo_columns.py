"""Every number that the catalogue holds for a subhalo, for the explorer and the plots to choose among."""

from dataclasses import dataclass

import numpy as np
from duckdb import DuckDBPyConnection
from numpy.typing import ArrayLike, NDArray

from hbt_db.errors import HbtError
from hbt_db.settings.words import did_you_mean
from hbt_db.store import coverage
from hbt_db.store.fetching import in_list
from hbt_db.store.schema.relations import public_relations
from hbt_db.store.text import identifier

# The tables, in the order of the explorer's menu, and the columns that tie each to a subhalo.
JOINED_ON = {
    "properties": "snapshot, track_id",
    "subhaloes": "snapshot, track_id",
    "galaxies": "snapshot, track_id",
    "halo_properties": "snapshot, track_id",
    "hosts": "snapshot, host_id",
    "orbits": "snapshot, track_id",
}
_LABELS = {"snapshot", "track_id", "host_id", "parent_track_id", "central_track_id", "most_bound_id"}
_LOG_RATIO = 20  # a narrower range never needs a logarithmic scale

# Temporary tables hide the file's own, from views too. The centrals come along, because `orbits` needs them.
_NARROW = """
CREATE TEMP TABLE _own AS SELECT snapshot, track_id, host_id FROM subhaloes SEMI JOIN _kept USING (track_id);
CREATE TEMP TABLE _hosts AS FROM hosts SEMI JOIN _own USING (snapshot, host_id);
INSERT INTO _own SELECT snapshot, central_track_id, host_id FROM _hosts;
CREATE TEMP TABLE _subhaloes AS FROM subhaloes SEMI JOIN _own USING (snapshot, track_id);
ALTER TABLE _hosts RENAME TO hosts;
ALTER TABLE _subhaloes RENAME TO subhaloes;
"""
_TYPES_WITH_MASS = """
SELECT DISTINCT unnest([k FOR k IN range(1, len(m_bound_by_type) + 1) IF m_bound_by_type[k] > 0])
FROM subhaloes WHERE snapshot = (SELECT max(snapshot) FROM snapshots) ORDER BY 1
"""


@dataclass(frozen=True)
class Column:
    table: str
    name: str
    sql: str
    meaning: str
    unit: str
    is_integer: bool

    @property
    def key(self) -> str:
        return f"{self.table}.{self.name}"

    def suits_log_scale(self, values: NDArray[np.float64]) -> bool:
        """Whether they span decades, and crowd at the low end of a linear scale."""
        positive = values[np.isfinite(values) & (values > 0)]
        is_coordinate = self.name in ("x", "y", "z") or self.unit == "Gyr"
        counts_from_zero = self.is_integer and np.any(values == 0)  # such as rank
        if is_coordinate or counts_from_zero or np.any(values < 0) or not len(positive):
            return False
        low, middle, high = np.quantile(positive, [0, 0.5, 1])
        return bool(high > _LOG_RATIO * low and middle < high / 4)


def joined(connection: DuckDBPyConnection, table: str) -> str:
    """SQL that joins the table as t, without the rows that were measured by an older definition."""
    when = (
        f"snapshot {in_list(coverage.covered(connection, table))}"
        if table in coverage.DEFINITIONS
        else "true"
    )
    return f"LEFT JOIN (FROM {table} WHERE {when}) AS t USING ({JOINED_ON[table]})"


def narrow_to(connection: DuckDBPyConnection, track_ids: ArrayLike) -> None:
    """From now on the connection sees only these tracks, so that a join costs little in a large catalogue."""
    connection.register("_kept", {"track_id": np.asarray(track_ids)})
    connection.execute(_NARROW)


def numeric_columns(connection: DuckDBPyConnection) -> list[Column]:
    relations = public_relations(connection)
    columns = []
    for table in JOINED_ON:
        for name, column in relations[table].columns.items():
            is_integer = column.type.endswith(("INT", "INTEGER"))
            if name not in _LABELS and (is_integer or column.type in ("FLOAT", "DOUBLE")):
                sql = identifier(name)
                columns.append(Column(table, name, sql, column.description, column.unit, is_integer))
    # With these, a run with gas and stars shows them before it has been measured.
    if len(places := connection.sql(_TYPES_WITH_MASS).fetchall()) > 1:
        for (place,) in places:
            name, meaning = f"m_bound_by_type[{place}]", f"Bound mass in particles of type {place - 1}"
            columns.append(Column("subhaloes", name, name, meaning, "Msun/h", is_integer=False))
    return columns


def column_named(columns: list[Column], name: str) -> Column:
    """`name` may start with its table, where two tables have it."""
    for column in columns:
        if name in (column.name, column.key):
            return column
    names = list(dict.fromkeys(column.name for column in columns))
    raise HbtError(
        f"These subhaloes have no values of {name!r}.{did_you_mean(name, names)}\n"
        f"Choose among: {', '.join(names)}."
    )

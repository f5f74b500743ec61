"""Every number that the catalogue holds for a subhalo, for the explorer and the plots to choose among."""

from dataclasses import dataclass

from duckdb import DuckDBPyConnection

from hbt_db.errors import HbtError
from hbt_db.settings.words import did_you_mean
from hbt_db.store.connection import PathLike
from hbt_db.store.schema.relations import public_relations
from hbt_db.store.text import identifier

# The tables, in the order of the explorer's menu, and the columns that tie each to a subhalo.
JOINED_ON = {
    "properties": "snapshot, track_id",
    "subhaloes": "snapshot, track_id",
    "galaxies": "snapshot, track_id",
    "halo_properties": "snapshot, track_id",
    "orbits": "snapshot, track_id",
    "hosts": "snapshot, host_id",
}
_LABELS = {"snapshot", "track_id", "host_id", "parent_track_id", "central_track_id", "most_bound_id"}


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


def numeric_columns(connection: DuckDBPyConnection) -> list[Column]:
    relations = public_relations(connection)
    columns = []
    for table in JOINED_ON:
        for name, column in relations[table].columns.items():
            is_integer = column.type.endswith(("INT", "INTEGER"))
            if name not in _LABELS and (is_integer or column.type in ("FLOAT", "DOUBLE")):
                columns.append(
                    Column(table, name, identifier(name), column.description, column.unit, is_integer)
                )
    return [*columns, *_masses_by_type(connection)]


def _masses_by_type(connection: DuckDBPyConnection) -> list[Column]:
    """With these, a run with gas and stars shows them before it has been measured."""
    present = connection.sql(
        """SELECT DISTINCT types.place
           FROM subhaloes, unnest(m_bound_by_type) WITH ORDINALITY AS types(mass, place)
           WHERE snapshot = (SELECT max(snapshot) FROM snapshots) AND types.mass > 0 ORDER BY 1"""
    ).fetchall()
    columns = []
    for (place,) in present if len(present) > 1 else []:
        name = f"m_bound_by_type[{place}]"
        meaning = f"Bound mass in particles of type {place - 1}"
        columns.append(Column("subhaloes", name, name, meaning, "Msun/h", is_integer=False))
    return columns


def column_named(columns: list[Column], name: str, path: PathLike) -> Column:
    """`name` may start with its table, where two tables have it."""
    for column in columns:
        if name in (column.name, column.key):
            return column
    names = list(dict.fromkeys(column.name for column in columns))
    raise HbtError(
        f"{path}: it has no values of {name!r} for these subhaloes.{did_you_mean(name, names)}\n"
        f"Choose among: {', '.join(names)}."
    )

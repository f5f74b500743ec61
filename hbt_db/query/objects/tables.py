"""SQLAlchemy's picture of the tables, read from an empty catalogue: only the migrations declare a column."""

import sqlalchemy as sa

from hbt_db.resources import SCHEMA
from hbt_db.store.connection import reader_engine
from hbt_db.store.schema.relations import Column, public_relations

_TYPES = {
    "INTEGER": sa.Integer,
    "BIGINT": sa.BigInteger,
    "UBIGINT": sa.BigInteger,
    "FLOAT": sa.REAL,
    "DOUBLE": sa.Double,
    "VARCHAR": sa.String,
    "BOOLEAN": sa.Boolean,
}


def _column(name: str, column: Column) -> sa.Column[object]:
    kind = _TYPES.get(column.type.removesuffix("[]"), sa.types.NullType)
    comment = f"{column.description} [{column.unit}]" if column.unit else column.description
    return sa.Column(name, sa.ARRAY(kind) if column.type.endswith("[]") else kind, comment=comment)


def _read_tables() -> dict[str, sa.Table]:
    with reader_engine() as connection:
        connection.execute("ATTACH ':memory:' AS catalogue; USE catalogue")
        connection.execute((SCHEMA / "tables.sql").read_text(encoding="utf-8"))
        relations = public_relations(connection)
    metadata = sa.MetaData()
    return {
        name: sa.Table(name, metadata, *(_column(*item) for item in relation.columns.items()))
        for name, relation in relations.items()
    }


TABLES = _read_tables()

"""What the mapped classes share: their documentation, equality and display all come from their table."""

from collections.abc import Iterator
from typing import Any, ClassVar

import sqlalchemy as sa
from sqlalchemy.orm import DeclarativeBase, Session, relationship

from hbt_db.errors import HbtError
from hbt_db.query import display
from hbt_db.store.schema.relations import Column, declared_tables

_TYPES = {
    "INTEGER": sa.Integer,
    "BIGINT": sa.BigInteger,
    "UBIGINT": sa.BigInteger,
    "FLOAT": sa.REAL,
    "DOUBLE": sa.Double,
    "VARCHAR": sa.String,
    "BOOLEAN": sa.Boolean,
}
_METADATA = sa.MetaData()


def table(name: str) -> sa.Table:
    """SQLAlchemy's picture of it. Only the migrations declare a column."""
    columns: list[sa.Column[Any]] = []
    for key, column in declared_tables()[name].columns.items():
        kind = _TYPES[column.type.removesuffix("[]")]
        doc = f"{column.description} [{column.unit}]" if column.unit else column.description
        columns.append(sa.Column(key, sa.ARRAY(kind) if column.type.endswith("[]") else kind, doc=doc))
    return sa.Table(name, _METADATA, *columns)


class Row(DeclarativeBase):
    """A row of a catalogue's table, whose columns are its attributes."""

    __table__: ClassVar[sa.Table]
    __allow_unmapped__ = True
    _session: Session  # SQLAlchemy's own reference is weak, and would not outlive a notebook's cell

    def __init_subclass__(cls, key: tuple[str, ...], **options: Any) -> None:
        """The file has no primary keys, as they would slow a trace; `hbt-db check` tests that these hold."""
        cls.__mapper_args__ = {"primary_key": [cls.__table__.c[name] for name in key]}
        super().__init_subclass__(**options)

    @property
    def catalogue(self) -> Any:
        """The `Catalogue` that it was read from."""
        return self._session.info["catalogue"]

    def _key(self) -> dict[str, Any]:
        return {column.name: getattr(self, column.name) for column in self.__mapper__.primary_key}

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Row) or type(other) is not type(self):
            return NotImplemented
        return self._key() == other._key() and self.catalogue.path == other.catalogue.path

    def __hash__(self) -> int:
        return hash(tuple(self._key().values()))

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the catalogue's path and the row's key, so that another process reads it afresh."""
        return _read_again, (self.catalogue, type(self), self._key())

    def __repr__(self) -> str:
        key = ", ".join(f"{name}={value!r}" for name, value in self._key().items())
        return f"{type(self).__name__}({key})"

    def _values(self) -> Iterator[tuple[str, Any, Column]]:
        for name, column in declared_tables()[self.__table__.name].columns.items():
            yield name, getattr(self, name), column

    def _repr_html_(self) -> str:
        lines = [(name, display.cell(value), c.unit, c.description) for name, value, c in self._values()]
        grid = display.grid(("Column", "Value", "Unit", "Meaning"), lines, numeric=[1])
        return display.page(display.heading(repr(self)), grid)


def _read_again(catalogue: Any, kind: type[Row], key: dict[str, Any]) -> Row:
    if (row := catalogue.session().get(kind, key)) is None:
        raise HbtError(f"{catalogue.path}: it no longer holds the {kind.__name__} {key}.\nChoose it anew.")
    return row


def related(target: str, join: Any, doc: str, **options: Any) -> Any:
    """A relationship that is only read. The file has no foreign keys, so each join is spelt out."""
    return relationship(target, primaryjoin=join, viewonly=True, doc=doc, **options)


@sa.event.listens_for(Row, "load", propagate=True)
def _keep_session(row: Row, context: Any) -> None:
    row._session = context.session

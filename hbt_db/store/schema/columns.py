"""The metadata that all tables join, and the columns that several of them share."""

from typing import Any

import sqlalchemy as sa
from duckdb_sqlalchemy.datatypes import UBigInteger

metadata = sa.MetaData()

INT, BIG, REAL, DOUBLE, TEXT, BOOL = sa.Integer, sa.BigInteger, sa.REAL, sa.Double, sa.String, sa.Boolean
PARTICLE_ID = UBigInteger


def table(name: str, comment: str, *columns: sa.Column[Any]) -> sa.Table:
    return sa.Table(name, metadata, *columns, comment=comment)


def required(name: str, kind: Any, comment: str) -> sa.Column[Any]:
    return sa.Column(name, kind, nullable=False, comment=comment)


def optional(name: str, kind: Any, comment: str) -> sa.Column[Any]:
    return sa.Column(name, kind, nullable=True, comment=comment)


def vector(prefix: str, comment: str, unit: str, nullable: bool = False) -> list[sa.Column[Any]]:
    return [
        sa.Column(prefix + axis, REAL, nullable=nullable, comment=f"{comment}, {axis} component [{unit}]")
        for axis in "xyz"
    ]


def position(comment: str, prefix: str = "", nullable: bool = False) -> list[sa.Column[Any]]:
    """In double precision, which keeps a centre exact at the far edge of a large box."""
    return [
        sa.Column(
            prefix + axis, DOUBLE, nullable=nullable, comment=f"{comment}, {axis} component [comoving Mpc/h]"
        )
        for axis in "xyz"
    ]


def snapshot() -> sa.Column[Any]:
    return required("snapshot", INT, "The simulation's own snapshot number")


def track_id() -> sa.Column[Any]:
    return required("track_id", BIG, "The subhalo's track, which it keeps for life")

"""Alembic, which is slow to import and so is loaded only to migrate."""

import io
from collections.abc import Iterator
from contextlib import contextmanager

import duckdb_sqlalchemy.alembic_impl  # noqa: F401  (it loads by itself only if Alembic was imported first)
import sqlalchemy as sa
from alembic import command
from alembic.config import Config
from duckdb import DuckDBPyConnection
from duckdb_sqlalchemy import ConnectionWrapper

from hbt_db.resources import MIGRATIONS


class _Borrowed(ConnectionWrapper):
    """A connection whose transaction is its owner's to begin and end."""

    def begin(self) -> None:
        pass

    commit = rollback = begin


@contextmanager
def through_sqlalchemy(connection: DuckDBPyConnection) -> Iterator[sa.Connection]:
    engine = sa.create_engine("duckdb://", creator=lambda: _Borrowed(connection), poolclass=sa.StaticPool)
    try:
        with engine.begin() as borrowed:
            yield borrowed
    except sa.exc.DBAPIError as error:
        raise error.orig or error from None


def configuration(output: io.StringIO | None = None) -> Config:
    config = Config(output_buffer=output)
    config.set_main_option("script_location", str(MIGRATIONS).replace("%", "%%"))
    return config


def apply_revisions(connection: DuckDBPyConnection) -> None:
    """Those that the file lacks, in the caller's transaction."""
    config = configuration()
    with through_sqlalchemy(connection) as borrowed:
        config.attributes["connection"] = borrowed
        command.upgrade(config, "head")

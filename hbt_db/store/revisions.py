"""Alembic, which is slow to import and so is loaded only to migrate."""

import io
import time
from collections.abc import Iterator
from contextlib import contextmanager

import duckdb_sqlalchemy.alembic_impl  # noqa: F401  (it loads by itself only if Alembic was imported first)
import sqlalchemy as sa
from alembic import command
from alembic.config import Config
from alembic.ddl.impl import DefaultImpl
from duckdb import DuckDBPyConnection
from duckdb_sqlalchemy import ConnectionWrapper

from hbt_db.resources import MIGRATIONS
from hbt_db.store.commands import begin_command, finish_command


class DuckDBImpl(DefaultImpl):
    """Defining the class registers it with Alembic."""

    __dialect__ = "duckdb"
    transactional_ddl = True


@contextmanager
def through_sqlalchemy(connection: DuckDBPyConnection) -> Iterator[sa.Connection]:
    """One SQLAlchemy transaction on a connection that stays ours to close."""
    engine = sa.create_engine(
        "duckdb://", creator=lambda: ConnectionWrapper(connection), poolclass=sa.StaticPool
    )
    try:
        with engine.begin() as borrowed:
            yield borrowed
    except sa.exc.DBAPIError as error:
        raise error.orig or error from None


def configuration(output: io.StringIO | None = None) -> Config:
    config = Config(output_buffer=output)
    config.set_main_option("script_location", str(MIGRATIONS).replace("%", "%%"))
    return config


@contextmanager
def upgrading(connection: DuckDBPyConnection) -> Iterator[None]:
    """Apply the missing revisions. They commit together with what the block writes, or not at all."""
    config = configuration()
    with through_sqlalchemy(connection) as borrowed:
        config.attributes["connection"] = borrowed
        command.upgrade(config, "head")
        yield


def upgrade(connection: DuckDBPyConnection, from_format: int, to_format: int) -> None:
    """Bring the tables, views and macros up to this release, and record that in `commands`."""
    start = time.perf_counter()
    with upgrading(connection):
        versions = {"from_format": from_format, "to_format": to_format}
        command_id = begin_command(connection, "migrate", {}, versions)
        finish_command(connection, command_id, {"total": time.perf_counter() - start})

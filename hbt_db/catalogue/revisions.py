"""Alembic, which is slow to import and so is loaded only to migrate and to render schema/tables.sql."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import sqlalchemy as sa
from alembic import command
from alembic.config import Config
from alembic.ddl.impl import DefaultImpl
from duckdb import DuckDBPyConnection
from duckdb_sqlalchemy import ConnectionWrapper

from hbt_db.resources import MIGRATIONS, SCHEMA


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
    with engine.begin() as borrowed:
        yield borrowed


def configuration(folder: Path = MIGRATIONS, output: io.StringIO | None = None) -> Config:
    config = Config(output_buffer=output)
    config.set_main_option("script_location", str(folder).replace("%", "%%"))
    return config


def upgrade(connection: DuckDBPyConnection, folder: Path = MIGRATIONS) -> None:
    """Apply the missing revisions and their stamp in one transaction."""
    config = configuration(folder)
    with through_sqlalchemy(connection) as borrowed:
        config.attributes["connection"] = borrowed
        command.upgrade(config, "head")


def render_tables() -> str:
    """All revisions as one SQL script."""
    output = io.StringIO()
    command.upgrade(configuration(output=output), "head", sql=True)
    lines = [line.rstrip() for line in output.getvalue().splitlines() if line.strip()]
    return "\n".join(["-- Rendered from migrations/ by `make schema`. Do not edit.", *lines, ""])


if __name__ == "__main__":
    (SCHEMA / "tables.sql").write_text(render_tables(), encoding="utf-8")

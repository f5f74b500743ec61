"""Particle lists may lie in Parquet files beside the catalogue."""

import sqlalchemy as sa
from alembic import op


def _required(name: str, kind: type, comment: str) -> sa.Column:
    return sa.Column(name, kind, nullable=False, comment=comment)


def upgrade() -> None:
    op.create_table(
        "_particle_folder",
        _required("name", sa.String, "The folder's name when it was last written to"),
        _required("prefix", sa.String, "Begins the name of each file of this catalogue, and of no other"),
        comment="Private: one row if the catalogue has a folder of particle lists",
    )
    op.create_table(
        "_particle_files",
        _required("snapshot", sa.Integer, "The simulation's own snapshot number"),
        _required("kind", sa.String, "lists, centrals or state"),
        _required("first_track", sa.BigInteger, "Place of its first subhalo among those of the snapshot"),
        _required("name", sa.String, "The file's name"),
        comment="Private: one row per committed file in that folder",
    )

"""Ended tracks retire, mergers wait for their descendant, and every group that binds has a central."""

from alembic import op


def upgrade() -> None:
    op.create_table_comment(
        "orphans",
        "One row per ended track and snapshot, until it revives; a sunk one has one row, and a halo that "
        "faded in the field has them for a dynamical time",
    )
    op.alter_column(
        "orphans",
        "most_bound_id",
        comment="The particle: the most bound when last resolved, but no black hole; the next if that vanishes",
    )

"""Subhaloes say how much of a zoom's boundary they hold, and when their spin has no proper meaning."""

import sqlalchemy as sa
from alembic import op


def upgrade() -> None:
    boundary = "Bound mass in a zoom's low-resolution particles; NULL if format 1 left that open [Msun/h]"
    limit = "Whether the total energy is not negative, so that spin is only a rough measure"
    op.add_column("subhaloes", sa.Column("m_boundary", sa.Double, comment=boundary))
    op.add_column("subhaloes", sa.Column("spin_is_limit", sa.Boolean, comment=limit))
    # These fill the columns without an UPDATE, after which DuckDB could not alter the table again.
    op.execute(
        "ALTER TABLE subhaloes ALTER m_boundary TYPE DOUBLE USING "
        "CASE WHEN m_bound_by_type[3] + m_bound_by_type[4] + m_bound_by_type[6] = 0 THEN 0 END"
    )
    op.execute(
        "ALTER TABLE subhaloes ALTER spin_is_limit TYPE BOOLEAN USING kinetic_energy + potential_energy >= 0"
    )

"""Hosts say how much of a zoom's coarse matter lies in their spheres, whether or not it is bound."""

import sqlalchemy as sa
from alembic import op


def upgrade() -> None:
    comment = "A zoom's largest coarse share of m200c, m200m and m_vir; NULL without those, or from an older release"
    op.add_column("hosts", sa.Column("contamination", sa.REAL, comment=comment))

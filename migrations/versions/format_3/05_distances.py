"""The comoving distance to each snapshot, which the end of any command fills in."""

import sqlalchemy as sa
from alembic import op


def upgrade() -> None:
    comment = "From z = 0; NULL without expansion, and until the trace ends [comoving Mpc/h]"
    op.add_column("snapshots", sa.Column("comoving_distance", sa.Double, comment=comment))

"""Positions in double precision: 3 Gpc/h from the origin, single precision has steps of 240 pc/h.

It runs first, since DuckDB cannot alter a table whose rows the same transaction has changed.
"""

import sqlalchemy as sa
from alembic import op


def upgrade() -> None:
    for table in ("hosts", "subhaloes", "orphans", "external_hosts", "external_subhaloes"):
        for axis in "xyz":
            op.alter_column(table, axis, type_=sa.Double)
    for axis in "xyz":
        comment = f"Position of the particle, or NULL while it is missing, {axis} component [comoving Mpc/h]"
        op.alter_column("orphans", axis, comment=comment)

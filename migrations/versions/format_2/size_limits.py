"""Sizes say when they are only limits. Those measured earlier do not know."""

import sqlalchemy as sa
from alembic import op


def upgrade() -> None:
    op.add_column(
        "sizes",
        sa.Column(
            "r_tidal_is_limit",
            sa.Boolean,
            comment="Whether r_tidal exceeds 0.3 D, beyond the range of its formula; NULL without r_tidal",
        ),
    )
    op.add_column(
        "sizes",
        sa.Column(
            "r_eq_is_limit",
            sa.Boolean,
            comment="Whether r_eq is only a lower limit, the radius of the last member",
        ),
    )
    op.add_column(
        "sizes",
        sa.Column(
            "r_eq_002_is_limit", sa.Boolean, comment="Whether r_eq_002 is only a lower limit, likewise"
        ),
    )

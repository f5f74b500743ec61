"""A zoom's boundary types, and the equation of state of dark energy. Format 1 recorded neither."""

import sqlalchemy as sa
from alembic import op


def upgrade() -> None:
    for name, kind, comment in (
        (
            "boundary_types",
            sa.ARRAY(sa.Integer),
            "The types that are a zoom's low-resolution particles; NULL if not recorded",
        ),
        ("w0", sa.Double, "Dark energy has w(a) = w0 + wa (1 - a); -1 for a constant, NULL if not recorded"),
        ("wa", sa.Double, "See w0; 0 for a constant, NULL if not recorded"),
    ):
        op.add_column("simulation", sa.Column(name, kind, comment=comment))

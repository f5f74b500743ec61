"""A catalogue can hold a name and the user's own parameters."""

import sqlalchemy as sa
from alembic import op


def upgrade() -> None:
    op.create_table(
        "labels",
        sa.Column("label", sa.String, nullable=False, comment="name, or a parameter such as sigma8"),
        sa.Column("number", sa.Double, comment="Its value, if that is a number"),
        sa.Column("text", sa.String, comment="Its value otherwise"),
        comment="The run's name and the user's own parameters, by which a suite's rows can be grouped",
    )

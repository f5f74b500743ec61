"""What `rewind` needs: the merger links that revivals undid, and the state after each snapshot."""

import sqlalchemy as sa
from alembic import op

_COLUMNS = (
    ("snapshot", sa.Integer, "As in links"),
    ("track_id", sa.BigInteger, "As in links"),
    ("descendant_snapshot", sa.Integer, "As in links"),
    ("descendant_track_id", sa.BigInteger, "As in links"),
    ("n_shared", sa.BigInteger, "As in links"),
    ("revival_snapshot", sa.Integer, "When the track revived"),
)


def upgrade() -> None:
    op.create_table(
        "_undone_links",
        *(sa.Column(name, kind, nullable=False, comment=comment) for name, kind, comment in _COLUMNS),
        comment="Private: one row per merger link that a revival removed, and that rewind may put back",
    )
    op.create_table_comment("_resume_state", "Private: what the trace needs to go on from a snapshot")

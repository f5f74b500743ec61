"""The tree index keeps a row per stretch of a track, and `tree_nodes` becomes a view of those.

`hbt_db.store.migration` fills the new tables once all revisions have run.
"""

import sqlalchemy as sa
from alembic import context, op

_OUR_COLUMNS = [
    "node_id",
    "descendant_id",
    "first_progenitor_id",
    "next_progenitor_id",
    "last_progenitor_id",
    "main_leaf_id",
    "root_id",
    "forest_id",
]
_STRETCHES = (
    ("track_id", sa.BigInteger, False, "The subhalo's track, which it keeps for life"),
    ("last_snapshot", sa.Integer, False, "Snapshot of its latest node"),
    ("last_step", sa.Integer, False, "Place of that among the traced snapshots, from 1"),
    ("n_nodes", sa.Integer, False, "Its nodes, which are numbered back in time"),
    ("latest_id", sa.BigInteger, False, "The node_id of its latest node"),
    ("descendant_id", sa.BigInteger, True, "Of that node, as in tree_nodes"),
    ("next_progenitor_id", sa.BigInteger, True, "Of that node, as in tree_nodes"),
    ("last_progenitor_id", sa.BigInteger, False, "As in tree_nodes"),
    ("main_leaf_id", sa.BigInteger, False, "As in tree_nodes"),
    ("root_id", sa.BigInteger, False, "As in tree_nodes"),
    ("forest_id", sa.BigInteger, False, "As in tree_nodes"),
    ("last_mass", sa.Double, False, "The last m_bound of the track, which orders progenitors [Msun/h]"),
    ("neighbour_track_id", sa.BigInteger, False, "The lowest track that shared hosts connect with the track"),
)


def upgrade() -> None:
    if _user_has_added_columns():
        for column in _OUR_COLUMNS:
            op.drop_column("tree_nodes", column)
        op.rename_table("tree_nodes", "own_tree_nodes")
        op.execute("COMMENT ON TABLE own_tree_nodes IS 'The columns that you had added to tree_nodes'")
    else:
        op.drop_table("tree_nodes")
    op.drop_table("_branches")
    op.drop_table("_branch_ends")
    op.create_table(
        "_stretches",
        *(sa.Column(name, kind, nullable=null, comment=text) for name, kind, null, text in _STRETCHES),
        comment="Private: one row per part of a track without a gap or a merger; tree_nodes expands them",
    )
    op.create_table(
        "_indexed",
        sa.Column("snapshot", sa.Integer, nullable=False, comment="The simulation's own snapshot number"),
        comment="Private: one row, the last snapshot that tracks and tree_nodes include",
    )
    origin = (
        "halo (a new FoF group), splinter (split from another track) or phase_space (found as a satellite)"
    )
    limit = "Whether it was first found as a satellite, perhaps stripped already, so that its peaks are lower limits"
    op.alter_column("tracks", "origin", comment=origin)
    op.add_column("tracks", sa.Column("peak_is_limit", sa.Boolean, comment=limit))


def _user_has_added_columns() -> bool:
    if context.is_offline_mode():
        return False
    columns = op.get_bind().exec_driver_sql("FROM tree_nodes LIMIT 0").keys()
    return not set(columns) <= {"snapshot", "track_id", *_OUR_COLUMNS}

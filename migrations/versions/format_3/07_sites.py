"""The past of each galaxy site, and a survival rule that keeps the orphans outside every halo."""

from typing import Any

import sqlalchemy as sa
from alembic import context, op

_HAS_FORMER_RULE = """
SELECT count(*) FROM duckdb_functions() WHERE function_name = 'orphan_survives'
AND macro_definition = '((NOT orphan.has_merged) AND (orphan.central_track_id IS NOT NULL))'
"""


def _required(name: str, kind: Any, comment: str) -> sa.Column[Any]:
    return sa.Column(name, kind, nullable=False, comment=comment)


def _key() -> list[sa.Column[Any]]:
    return [
        _required("snapshot", sa.Integer, "The simulation's own snapshot number"),
        _required("track_id", sa.BigInteger, "The subhalo's track, which it keeps for life"),
    ]


def _copies(table: str, **kinds: Any) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, comment=f"As in {table}") for name, kind in kinds.items()]


def upgrade() -> None:
    past = {"v_at_m_peak": sa.REAL, "m_infall": sa.Double, "v_infall": sa.REAL, "infall_time": sa.Double}
    op.create_table(
        "_site_histories",
        *_key(),
        *_copies("mock_haloes", **past),
        comment="Private: the past of each subhalo that is a satellite, or under its peak mass",
    )
    op.create_table(
        "_orphan_origins",
        *_key(),
        _required("last_snapshot", sa.Integer, "As in endings"),
        _required("has_sunk", sa.Boolean, "If not, it was disrupted"),
        *_copies("subhaloes", n_bound=sa.BigInteger, m_bound=sa.Double, m_boundary=sa.Double),
        *_copies("subhaloes", m_peak=sa.Double, v_peak=sa.REAL),
        *_copies("mock_haloes", **past),
        comment="Private: each ending of a track, with what it was when last resolved",
    )
    op.create_table(
        "_orphan_decays",
        *_key(),
        _required("previous_snapshot", sa.Integer, "The traced snapshot before this"),
        _required("last_snapshot", sa.Integer, "As in orphan_states"),
        *_copies(
            "orphan_states", central_track_id=sa.BigInteger, carrier_distance=sa.REAL, carrier_speed=sa.REAL
        ),
        sa.Column(
            "circular_radius", sa.REAL, comment="Of the circular orbit with its energy [physical Mpc/h]"
        ),
        _required("millionths", sa.BigInteger, "Of orbit_decay; whole numbers add up alike in any order"),
        comment="Private: how far dynamical friction has brought each orphan",
    )
    # A rule of the owner's own stays.
    if context.is_offline_mode() or op.get_bind().exec_driver_sql(_HAS_FORMER_RULE).scalar():
        op.execute("CREATE OR REPLACE MACRO orphan_survives(orphan) AS NOT orphan.has_merged")

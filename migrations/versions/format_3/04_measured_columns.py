"""Environments, retained masses, relaxation and contamination; and no false ex-situ masses."""

import sqlalchemy as sa
from alembic import op
from duckdb_sqlalchemy.datatypes import UBigInteger

_SNAPSHOT = "The simulation's own snapshot number"
_TRACK = "The subhalo's track, which it keeps for life"
_ADDED = {
    "halo_properties": [
        ("offset_200c", sa.REAL, "From a central to the centre of mass of all inside r200c, over r200c"),
        ("substructure_fraction", sa.REAL, "Bound mass of the satellites centred inside r200c, over m200c"),
        ("contamination", sa.REAL, "A zoom's coarse share of all mass inside r200c; without one, of m_bound"),
        ("contamination_200m", sa.REAL, "A zoom's coarse share of all mass inside r200m"),
        ("m_retained", sa.Double, "Mass that it binds now, or both one snapshot earlier and later [Msun/h]"),
    ],
    "sizes": [("contamination", sa.REAL, "A zoom's coarse share of all mass within 1.2 D of the central")],
    "galaxies": [
        (
            "m_star_untraced",
            sa.Double,
            "Part of m_star older than the trace, and first seen in this track [Msun/h]",
        )
    ],
}
# Stars that a track had in the first snapshot formed before the trace, so nobody knows where.
_FORGET_ORIGINS = """
UPDATE galaxies SET m_star_in_situ = NULL, m_star_ex_situ = NULL
FROM (SELECT track_id, count(*) AS n FROM star_births
      WHERE snapshot = (SELECT min(snapshot) FROM snapshots) GROUP BY track_id) AS untraced
WHERE galaxies.track_id = untraced.track_id AND untraced.n > 0.05 * galaxies.n_star AND galaxies.n_star > 0
"""


def upgrade() -> None:
    for table, columns in _ADDED.items():
        for name, kind, comment in columns:
            op.add_column(table, sa.Column(name, kind, comment=comment))
    op.execute(
        "COMMENT ON COLUMN property_definitions.fingerprint IS 'A hash of the file that defines the function'"
    )
    op.create_table(
        "environments",
        sa.Column("snapshot", sa.Integer, nullable=False, comment=_SNAPSHOT),
        sa.Column(
            "track_id", sa.BigInteger, nullable=False, comment="Its central, about which all is measured"
        ),
        sa.Column("host_id", sa.BigInteger, nullable=False, comment="The host"),
        *(
            sa.Column(
                f"overdensity_{r}mpc",
                sa.REAL,
                comment=f"Density within {r} comoving Mpc/h over the cosmic mean, less 1",
            )
            for r in (1, 2, 4)
        ),
        sa.Column(
            "contamination",
            sa.REAL,
            comment="A zoom's coarse share of all mass in the widest of those spheres",
        ),
        sa.Column(
            "distance_to_heavier",
            sa.REAL,
            comment="To the nearest host of greater m_fof, if any [comoving Mpc/h]",
        ),
        sa.Column("heavier_track_id", sa.BigInteger, comment="The central of that host"),
        comment="One row per measured host that has a central",
    )
    op.create_table(
        "_last_cores",
        sa.Column(
            "snapshot", sa.Integer, nullable=False, comment="The first in which the track is an orphan"
        ),
        sa.Column("track_id", sa.BigInteger, nullable=False, comment=_TRACK),
        sa.Column(
            "physical_r_half",
            sa.Double,
            nullable=False,
            comment="Its r_half in the snapshot before [physical Mpc/h]",
        ),
        sa.Column(
            "particle_ids",
            sa.ARRAY(UBigInteger),
            comment="Its most bound ones then; NULL if they were not kept",
        ),
        comment="Private: the particles by which measure follows each orphan",
    )
    op.execute(_FORGET_ORIGINS)

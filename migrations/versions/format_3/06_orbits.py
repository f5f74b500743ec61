"""The errors of passages, and the events from which orbits are extended."""

import sqlalchemy as sa
from alembic import op

_IN_INFALLS = ("physical_distance", "v_max", "v_radial", "v_tangential", "energy", "circularity")


def upgrade() -> None:
    error = "One standard deviation of physical_distance [physical Mpc/h]"
    op.add_column("passages", sa.Column("distance_error", sa.REAL, comment=error))
    sampled = "Whether the distance is beyond the softening, and its error under 0.4 of it"
    op.alter_column("passages", "is_well_sampled", comment=sampled)
    last = "Whether this is the host it is inside last; if not, it is pre-processing"
    op.alter_column("infalls", "is_last_host", comment=last)

    required = {
        "snapshot": (sa.Integer, "The later snapshot of the step in which it was found"),
        "track_id": (sa.BigInteger, "The subhalo's track, which it keeps for life"),
        "host_track_id": (sa.BigInteger, "As in infalls"),
        "kind": (
            sa.String,
            "start, start_inside or stop of following; entry or exit; pericentre or apocentre",
        ),
        "time": (sa.Double, "As in infalls [Gyr]"),
    }
    optional = {
        **dict.fromkeys(("scale_factor", "m_bound", "host_m200m"), (sa.Double, "As in infalls")),
        **dict.fromkeys(_IN_INFALLS, (sa.REAL, "As in infalls")),
        **dict.fromkeys(("r_over_r200m", "speed", "distance_error"), (sa.REAL, "As in passages")),
        "is_well_sampled": (sa.Boolean, "As in passages"),
        "noise": (sa.REAL, "The smallest swing that makes it a true turning point [physical Mpc/h]"),
    }
    op.create_table(
        "_orbit_events",
        *(
            sa.Column(name, kind, nullable=name in optional, comment=comment)
            for name, (kind, comment) in (required | optional).items()
        ),
        comment="Private: all that was found along orbits, from which infalls and passages are chosen and numbered",
    )

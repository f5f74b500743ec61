"""What a run resolves, and the warnings of its trace."""

import sqlalchemy as sa
from alembic import op

# Earlier formats did not record how many particles are fine, so a zoom's volume stays unknown. One whose
# boundary was not recognised shows by the lightness of its finest dark matter.
_FILL_VOLUME = """
UPDATE simulation SET resolved_volume = box_size ** 3
WHERE NOT expanding OR (coalesce(len(boundary_types), 0) = 0 AND coalesce(
    (SELECT min(m_bound_by_type[2] / nullif(n_bound_by_type[2], 0)) FROM subhaloes)
    * (SELECT max(n_particles) FROM snapshots) > 0.5 * omega_m * 2.775e11 * box_size ** 3, true))
"""


def upgrade() -> None:
    for name, kind, comment in (
        (
            "gas_is_mesh",
            sa.Boolean,
            "Whether gas is the cells of a fixed mesh, as in RAMSES; NULL if not recorded",
        ),
        (
            "mean_separation",
            sa.Double,
            "Mean spacing of the fine dark matter; NULL if unknown [comoving Mpc/h]",
        ),
        (
            "resolved_volume",
            sa.Double,
            "What densities refer to: the box, or the volume that the fine particles of a zoom come from; "
            "NULL if unknown [(comoving Mpc/h)^3]",
        ),
    ):
        op.add_column("simulation", sa.Column(name, kind, comment=comment))
    op.execute(_FILL_VOLUME)
    op.create_table(
        "warnings",
        sa.Column("snapshot", sa.Integer, nullable=False, comment="The snapshot with which it was stored"),
        sa.Column("message", sa.String, nullable=False, comment="The warning, as it was shown"),
        comment="One row per warning that a trace gave about its input",
    )

"""Catalogues made from another finder's trees, in which what the finder lacks is NULL; and subsets.

It runs first, since DuckDB cannot alter a table whose rows the same transaction has changed.
"""

import sqlalchemy as sa
from alembic import op

_NOW_OPTIONAL = {
    "simulation": "hubble_param",
    "snapshots": "time softening n_particles n_missing n_missing_cores",
    "hosts": "n_particles m_fof",
    "subhaloes": "n_bound v_max r_max r_half most_bound_id v_peak jx jy jz spin sigma_v kinetic_energy "
    "potential_energy n_bound_by_type m_bound_by_type",
    "links": "n_shared",
    "orphans": "most_bound_id",
    "tracks": "v_peak v_peak_snapshot",
    "_branches": "n_bound v_max r_half",
    "external_subhaloes": "n_bound",
    "matches": "n_shared weight_fraction",
}
_SUBHALO_ID = "The finder's own ID for it, else its row in the finder's catalogue"
_COMMENTS = {
    ("commands", "command"): "The command's name, such as trace, convert, import or measure",
    ("external_snapshots", "format"): "The finder that wrote it, such as subfind or consistent-trees",
    ("external_subhaloes", "subhalo_id"): _SUBHALO_ID,
    ("external_particles", "subhalo_id"): _SUBHALO_ID,
    ("external_links", "subhalo_id"): _SUBHALO_ID,
    ("matches", "n_shared"): "Particles bound to both; 0 if unmatched, NULL if matched by position",
}
_SIMULATION = {
    "converted_from": "The finder whose trees were converted; NULL if hbt-db traced the run",
    "selection": "For a subset, its parent and what was selected, as JSON; else NULL",
}


def upgrade() -> None:
    for table, columns in _NOW_OPTIONAL.items():
        for column in columns.split():
            op.alter_column(table, column, nullable=True)
    for (table, column), comment in _COMMENTS.items():
        op.alter_column(table, column, comment=comment)
    for column, comment in _SIMULATION.items():
        op.add_column("simulation", sa.Column(column, sa.String, comment=comment))
    op.create_table(
        "finder_columns",
        sa.Column("snapshot", sa.Integer, nullable=False, comment="The simulation's own snapshot number"),
        sa.Column(
            "track_id", sa.BigInteger, nullable=False, comment="The subhalo's track, which it keeps for life"
        ),
        sa.Column("source_id", sa.BigInteger, nullable=False, comment="The finder's own ID for the subhalo"),
        comment="One row per subhalo of a converted catalogue, with the finder's other columns as it wrote them",
    )

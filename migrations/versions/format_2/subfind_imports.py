"""Imported subhaloes bring their galaxies' properties, and GADGET-4's radii become comoving."""

from pathlib import Path

import sqlalchemy as sa
from alembic import op

_COLUMNS = [
    ("n_bound_by_type", sa.ARRAY(sa.BigInteger), "Element t + 1 counts the bound particles of type t"),
    ("m_bound_by_type", sa.ARRAY(sa.Double), "Element t + 1 is the bound mass of type t [Msun/h]"),
    (
        "r_half_by_type",
        sa.ARRAY(sa.REAL),
        "Element t + 1 is the half-mass radius of type t; NULL if it has none [comoving Mpc/h]",
    ),
    ("m_gas", sa.Double, "Bound mass in gas, which is type 0 [Msun/h]"),
    ("m_star", sa.Double, "Bound mass in stars, which are type 4 [Msun/h]"),
    ("r_half_star", sa.REAL, "Radius holding half of m_star [comoving Mpc/h]"),
    ("sfr", sa.Double, "Star formation rate of the bound gas [Msun/yr]"),
]


def upgrade() -> None:
    for name, kind, comment in _COLUMNS:
        op.add_column("external_subhaloes", sa.Column(name, kind, comment=comment))
    physical = Path(__file__).with_name("physical_radii.sql").read_text(encoding="utf-8")
    op.execute(
        f"""UPDATE external_subhaloes AS e SET r_max = r_max / scale_factor, r_half = r_half / scale_factor
FROM (
{physical}) AS p WHERE p.finder = e.finder AND p.snapshot = e.snapshot"""
    )

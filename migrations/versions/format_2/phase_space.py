"""A track may begin as a satellite that the phase-space search found. No earlier catalogue holds one."""

from alembic import op


def upgrade() -> None:
    comment = "halo (a new FoF group), splinter (split from another track) or phase_space (a first satellite)"
    op.alter_column("tracks", "origin", comment=comment)

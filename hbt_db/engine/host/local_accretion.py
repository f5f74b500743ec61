"""Appendix B: lends each satellite the host's particles that it binds within two virial radii.

This is a diagnostic, and slow: every satellite looks at its whole host.
"""

import numpy as np

from hbt_db.compute.arrays import F32, I32, Record
from hbt_db.compute.threads import Team
from hbt_db.engine.host.batch import Batch
from hbt_db.engine.routing.claims import BORROWED
from hbt_db.engine.unbinding.block import ROWS, THERMAL, VX, VZ, Source, load
from hbt_db.model.constants import G
from hbt_db.model.periodic import nearest_image
from hbt_db.spatial.gravity.layout import MASS, POTENTIAL
from hbt_db.spatial.gravity.potential import TreeSpace, add_potentials
from hbt_db.spatial.gravity.tree import new_block
from hbt_db.spatial.overdensity import radius_of


def _block_about(batch: Batch, members: I32, subhalo: Record, team: Team) -> F32:
    block = new_block(ROWS, len(members))
    x, y, z = subhalo.position.tolist()
    load(
        team,
        len(members),
        batch.particles,
        Source(members, batch.members.rows, members[:0]),
        (x, y, z),
        block,
    )
    return block


def _bound_among(batch: Batch, nearby: I32, own: I32, subhalo: Record, team: Team) -> I32:
    attractors = _block_about(batch, own, subhalo, team)
    targets = _block_about(batch, nearby, subhalo, team)
    add_potentials(team, attractors, len(own), targets, len(nearby), 1.0, TreeSpace.up_to(len(own)))
    targets = targets[:, : len(nearby)]
    frame = np.average(attractors[VX : VZ + 1, : len(own)], axis=1, weights=attractors[MASS, : len(own)])
    kinetic = 0.5 * ((targets[VX : VZ + 1] - frame[:, None]) ** 2).sum(axis=0) + targets[THERMAL]
    return nearby[kinetic < G * targets[POTENTIAL]]


def accrete_locally(batch: Batch, virial_density: float, team: Team) -> None:
    """Offer the satellites what they bind, and make those that gain due."""
    candidates, members, particles = batch.candidates, batch.members, batch.particles
    is_satellite = candidates["is_active"] & (candidates["parent"] >= 0)
    available = ~is_satellite[members.home] & ~((members.owner >= 0) & is_satellite[members.owner])
    for c in np.flatnonzero(is_satellite):
        subhalo, host = batch.properties[c], batch.hosts[candidates[c].host]
        everyone = np.arange(host.first_member, host.end_member, dtype=np.int32)
        free = everyone[available[everyone]]
        offsets = nearest_image(particles.positions[members.rows[free]] - subhalo.position, particles.box)
        nearby = free[
            np.linalg.norm(offsets, axis=1) < 2 * radius_of(subhalo.m_bound, np.float64(virial_density))
        ]
        taken = _bound_among(batch, nearby, everyone[members.owner[everyone] == c], subhalo, team)
        members.offered_to[taken] = c
        members.flags[taken] |= BORROWED
        available[taken] = False
        candidates[c].is_due = len(taken) > 0

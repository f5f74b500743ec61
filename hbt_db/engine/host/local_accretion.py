"""Appendix B: lends each satellite the host's particles that it binds within two virial radii.

This is a diagnostic, and slow: every satellite looks at its whole host.
"""

import numpy as np

from hbt_db.compute.chunks import Helpers
from hbt_db.compute.jit import bare_kernel, either_way
from hbt_db.compute.periodic import nearest_image
from hbt_db.engine.host.host import Host, is_satellite
from hbt_db.engine.routing.claims import BORROWED
from hbt_db.engine.unbinding.block import ENERGY, Source, find_anchor, load
from hbt_db.engine.unbinding.frames import find_energies, follow_centre_of_mass
from hbt_db.engine.unbinding.workspace import Workspace
from hbt_db.spatial.gravity.layout import MASS, VX, VY, VZ
from hbt_db.spatial.gravity.potential import add_potentials


@bare_kernel
def _list_own_and_nearby(host: Host, c: int, space: Workspace) -> tuple[int, int]:
    """How many members a satellite binds; and how many there are with those about it that are free."""
    members, particles, subhalo = host.members, host.particles, host.properties[c]
    count = 0
    for i in range(host.record.n_members if is_satellite(host, c) else 0):
        space.source[count] = i
        count += members.owner[i] == c
    n_own, radius = count, np.cbrt(subhalo.m_bound / (4 / 3 * np.pi * host.recipe.virial_density))
    for i in range(host.record.n_members if n_own else 0):
        is_bound = members.owner[i] >= 0 and is_satellite(host, members.owner[i])
        squared = 0.0
        for axis in range(3):
            squared += (
                nearest_image(
                    particles.positions[members.rows[i], axis] - subhalo.position[axis], particles.box
                )
                ** 2
            )
        is_free = not (is_bound or is_satellite(host, members.home[i]) or members.flags[i] & BORROWED)
        if is_free and squared < (2 * radius) ** 2:
            space.source[count] = i
            count += 1
    return n_own, count


@bare_kernel
def _lend_bound(host: Host, c: int, n_own: int, count: int, space: Workspace) -> None:
    for k in range(n_own, count):
        if space.block[ENERGY, k] < 0:
            host.members.offered_to[space.source[k]] = c
            host.members.flags[space.source[k]] |= BORROWED
            host.candidates[c].is_due = True


@either_way
def accrete_locally(team: Helpers, host: Host, space: Workspace) -> None:
    """Offer the satellites what they bind, and make those that gain due."""
    for c in range(len(host.candidates)):
        n_own, count = _list_own_and_nearby(host, c, space)
        if count > n_own:
            both = Source(space.source[:count], host.members.rows, space.source[:0])
            load(team, host.particles, both, find_anchor(host.particles, both), space.block)
            space.block[MASS, n_own:count] = 0
            add_potentials(team, space.block, n_own, space.block, count, 1.0, space.tree)
            follow_centre_of_mass(team, count, space)
            find_energies(team, count, (space.frame[VX], space.frame[VY], space.frame[VZ]), space)
            _lend_bound(host, c, n_own, count, space)

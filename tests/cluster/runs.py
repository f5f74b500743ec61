"""The example run, remade into other kinds of input."""

import numpy as np

from hbt_db.resources import EXAMPLE_RUN
from hbt_db.snapshots import open_run
from tests.snapshots.model import Output

LATE = "14:23"


def as_output(number, **changes):
    snapshot = open_run(EXAMPLE_RUN).read(number)
    p = snapshot.particles
    labels, firsts = np.unique(p.groups, return_index=True)
    columns = {
        "ids": p.ids,
        "positions": p.positions.astype(float),
        "velocities": p.velocities,
        "masses": np.array(p.masses),
        "types": np.array(p.types),
        "groups": p.groups,
        "energies": np.zeros(len(p)),
        "centres": p.positions[firsts[labels >= 0]],
    }
    changed = {name: change(p) for name, change in changes.items()}
    return Output(number, snapshot.epoch.scale_factor, **columns | changed)


def with_baryons(number):
    """Gas that turns into stars or vanishes, with masses that vary, and IDs far apart."""

    def types(p):
        return np.where(p.ids % 4, 1, np.where(p.ids // 4 % 24 < number - 12, 4, 0))

    output = as_output(
        number,
        types=types,
        ids=lambda p: p.ids << np.uint64(48),
        masses=lambda p: p.masses * np.where(p.ids % 4, 1, 0.5 + p.ids % 101 / 100),
        energies=lambda p: np.where(types(p) == 0, 100.0 + p.ids % 1000, 0),
    )
    vanished = (output.ids >> np.uint64(48)) % 400 < number
    return output.take(np.flatnonzero(~vanished))


def with_boundary(number):
    """One particle in fifty is a zoom's heavy, low-resolution one."""
    return as_output(
        number,
        types=lambda p: np.where(p.ids % 50, 1, 2),
        masses=lambda p: p.masses * np.where(p.ids % 50, 1, 8),
    )

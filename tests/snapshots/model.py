"""A small hydrodynamic zoom run with known values, in the catalogue's units, for the writers to save."""

from dataclasses import dataclass, replace

import numpy as np

BOX, H, OMEGA_M, OMEGA_LAMBDA, OMEGA_BARYON = 8.0, 0.7, 0.3, 0.7, 0.045
DARK_MASS = 1.3006646e9  # with the box and the cosmology, as in the example run
SOFTENING, MAX_SOFTENING = 0.008, 0.005
N_TYPES = 6


@dataclass(frozen=True)
class Output:
    """Rows are sorted by type and then by group, with particles in no group last."""

    number: int
    a: float
    ids: np.ndarray
    positions: np.ndarray
    velocities: np.ndarray
    masses: np.ndarray
    types: np.ndarray
    groups: np.ndarray
    energies: np.ndarray
    centres: np.ndarray

    def take(self, rows):
        names = ("ids", "positions", "velocities", "masses", "types", "groups", "energies")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def counts(self):
        return np.bincount(self.types, minlength=N_TYPES)

    def lengths(self):
        lengths = np.zeros((len(self.centres), N_TYPES), np.int32)
        grouped = self.groups >= 0
        np.add.at(lengths, (self.groups[grouped], self.types[grouped]), 1)
        return lengths

    def member_ids(self):
        rows = np.flatnonzero(self.groups >= 0)
        return self.ids[rows[np.argsort(self.groups[rows], kind="stable")]]

    def shuffled(self):
        return self.take(np.random.default_rng(self.number).permutation(len(self.ids)))


def make_output(number, a, n_groups=8, first_id=1):
    rng = np.random.default_rng(number)
    centres = rng.uniform(0, BOX, (n_groups, 3))
    centres[:1] = 0.001  # the largest group straddles the corner
    types, groups = [], []
    for kind, in_smallest, in_none in ((0, 4, 60), (1, 20, 300), (2, 0, 30), (4, 1, 0)):
        sizes = in_smallest * np.arange(n_groups, 0, -1)
        groups += [*np.repeat(np.arange(n_groups), sizes), *[-1] * in_none]
        types += [kind] * (sizes.sum() + in_none)
    types, groups, n = np.array(types), np.array(groups), len(types)
    positions = rng.uniform(0, BOX, (n, 3))
    positions[groups >= 0] = centres[groups[groups >= 0]] + rng.normal(0, 0.01, ((groups >= 0).sum(), 3))
    masses = np.where(
        types == 1, DARK_MASS, DARK_MASS * np.where(types == 2, 8, 0.2) * rng.uniform(0.5, 2, n)
    )
    ids = rng.permutation(n).astype(np.uint64) * np.uint64(3) + np.uint64(first_id)
    energies = np.where(types == 0, rng.uniform(10, 1000, n), 0)
    return Output(
        number, a, ids, positions % BOX, rng.normal(0, 100, (n, 3)), masses, types, groups, energies, centres
    )


def make_run(**options):
    """The first snapshot has no groups or stars yet, and the numbers have a gap."""
    return [
        make_output(0, 0.25, 0, **options),
        make_output(1, 0.5, **options),
        make_output(4, 1.0, **options),
    ]

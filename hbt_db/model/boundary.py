"""Recognises the low-resolution particles that surround the region of interest in a zoom."""

from collections.abc import Mapping
from typing import NamedTuple

from hbt_db.model.constants import BLACK_HOLES, DARK_MATTER, GAS, STARS

NEXT_LEVEL = 1.5  # the next level of a zoom is at least twice as heavy, and usually eight times
_MORE_THAN_BLACK_HOLES = 0.01  # of the dark matter's mass


class Population(NamedTuple):
    """The particles of one type."""

    size: int
    lightest: float
    mean_mass: float

    @property
    def mass(self) -> float:
        return self.size * self.mean_mass


def find_boundary_types(populations: Mapping[int, Population]) -> tuple[int, ...]:
    """The collisionless types of a cosmological run whose particles are heavier than its dark matter's."""
    if DARK_MATTER not in populations:
        return ()
    dark = populations[DARK_MATTER]

    def is_boundary(kind: int, population: Population) -> bool:
        if kind in (GAS, DARK_MATTER) or population.mean_mass < NEXT_LEVEL * dark.lightest:
            return False
        if kind == STARS and GAS in populations:
            return False
        # Black holes can be as heavy, but together they weigh next to nothing.
        return kind not in (STARS, BLACK_HOLES) or population.mass > _MORE_THAN_BLACK_HOLES * dark.mass

    return tuple(kind for kind in sorted(populations) if is_boundary(kind, populations[kind]))

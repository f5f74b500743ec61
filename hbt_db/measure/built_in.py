"""Everything that `measure` does unless it is told otherwise, in the order in which it is done."""

from hbt_db.measure.galaxies.properties import GALAXIES
from hbt_db.measure.haloes.environment import ENVIRONMENTS
from hbt_db.measure.haloes.properties import HALO_PROPERTIES
from hbt_db.measure.haloes.sizes import PROFILES, SIZES
from hbt_db.measure.measurement import Derivation, Measurement
from hbt_db.measure.orbits.cores import ANCHORS, ORPHAN_CORES
from hbt_db.measure.orbits.tables import ORBITS

MEASUREMENTS: tuple[Measurement, ...] = (
    PROFILES,
    SIZES,
    HALO_PROPERTIES,
    ENVIRONMENTS,
    GALAXIES,
    ANCHORS,
    ORPHAN_CORES,
)
DERIVATIONS: tuple[Derivation, ...] = (ORBITS,)

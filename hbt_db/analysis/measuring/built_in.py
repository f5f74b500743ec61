"""Everything that `measure` does unless it is told otherwise, in the order in which it is done."""

from hbt_db.analysis.measuring.galaxies import GALAXIES
from hbt_db.analysis.measuring.halo_properties import HALO_PROPERTIES
from hbt_db.analysis.measuring.measurement import Derivation, Measurement
from hbt_db.analysis.measuring.sizes import PROFILES, SIZES
from hbt_db.analysis.orbits.cores import ANCHORS, ORPHAN_CORES
from hbt_db.analysis.orbits.tables import ORBITS

MEASUREMENTS: tuple[Measurement, ...] = (
    PROFILES,
    SIZES,
    HALO_PROPERTIES,
    GALAXIES,
    ANCHORS,
    ORPHAN_CORES,
)
DERIVATIONS: tuple[Derivation, ...] = (ORBITS,)

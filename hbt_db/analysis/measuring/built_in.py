"""Everything that `measure` does unless it is told otherwise, in the order in which it is done."""

from hbt_db.analysis.measuring.measurement import Derivation, Measurement
from hbt_db.analysis.measuring.sizes import PROFILES, SIZES

MEASUREMENTS: tuple[Measurement, ...] = (
    PROFILES,
    SIZES,
)
DERIVATIONS: tuple[Derivation, ...] = ()

"""HDF5 snapshots of AREPO (Illustris, IllustrisTNG, Auriga, CAMELS)."""

from hbt_db.snapshots.facts import Fact, Facts
from hbt_db.snapshots.formats.gadget_hdf5 import GadgetFamilyPart
from hbt_db.snapshots.hdf5 import Hdf5File


class ArepoPart(GadgetFamilyPart):
    format = "AREPO"
    SOFTENING_WORD = "Type"

    @classmethod
    def wrote(cls, file: Hdf5File) -> bool:
        return (
            file.has("Header", "UnitLength_in_cm")
            or file.has("Parameters", "SofteningComovingType0")
            # The header of the first Illustris is bare.
            or file.has("PartType0/GFM_Metallicity")
            or file.has("PartType3/TracerID")
        )

    def facts(self) -> Facts:
        facts = super().facts()
        if self.file.has("Config", "GRAVITY_NOT_PERIODIC"):
            facts.periodic = Fact(False, "Config/GRAVITY_NOT_PERIODIC")
        for option in ("LONG_X", "LONG_Y", "LONG_Z"):
            if self.file.number("Config", option) not in (None, 1):
                facts.oblong = Fact(True, f"Config/{option}")
        return facts

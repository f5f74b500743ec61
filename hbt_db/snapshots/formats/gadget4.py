"""HDF5 snapshots of GADGET-4 (MillenniumTNG)."""

from hbt_db.snapshots.facts import Fact, Facts
from hbt_db.snapshots.formats.gadget_hdf5 import GadgetFamilyPart
from hbt_db.snapshots.hdf5 import Hdf5File


class Gadget4Part(GadgetFamilyPart):
    format = "GADGET-4 HDF5"
    SOFTENING_WORD = "Class"

    @classmethod
    def wrote(cls, file: Hdf5File) -> bool:
        return file.has("Parameters", "SofteningComovingClass0") or file.has("Parameters", "Hubble")

    def facts(self) -> Facts:
        facts = super().facts()
        facts.hubble_0 = self.attribute("Hubble", "Parameters")
        facts.seed = self.attribute("Seed", "Parameters")
        if self.file.has("Config", "PERIODIC"):
            facts.periodic = Fact(True, "Config/PERIODIC")
        elif self.file.has("Config", "SELFGRAVITY"):
            facts.periodic = Fact(False, "Config has no PERIODIC")
        for option in ("LONG_X_BITS", "LONG_Y_BITS", "LONG_Z_BITS"):
            if self.file.number("Config", option):
                facts.oblong = Fact(True, f"Config/{option}")
        return facts

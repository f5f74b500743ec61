"""HDF5 snapshots of EAGLE and its relatives (APOSTLE, BAHAMAS), whose particles carry their group."""

from hbt_db.snapshots.facts import Fact, Facts, LabelRule
from hbt_db.snapshots.formats.gadget_hdf5 import GadgetFamilyPart
from hbt_db.snapshots.hdf5 import Hdf5File

_NO_GROUP = 2**30


class EaglePart(GadgetFamilyPart):
    format = "EAGLE"
    PARAMETERS = "RuntimePars"
    SCALING = ("CGSConversionFactor", "aexp-scale-exponent", "h-scale-exponent")

    @classmethod
    def wrote(cls, file: Hdf5File) -> bool:
        return file.has("RuntimePars") or any(file.has(f"PartType{kind}/GroupNumber") for kind in range(6))

    def facts(self) -> Facts:
        facts = super().facts()
        if dataset := self.sample_dataset("groups"):
            facts.labels = Fact(LabelRule(no_group=_NO_GROUP, current=True), dataset)
        return facts

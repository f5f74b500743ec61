"""HDF5 snapshots of EAGLE and its relatives (APOSTLE, BAHAMAS), whose particles carry their group."""

from hbt_db.readers.formats.gadget_hdf5 import GadgetPart
from hbt_db.readers.parts import Fact, Facts, LabelRule

_NO_GROUP = 2**30


class EaglePart(GadgetPart):
    format = "EAGLE"
    PARAMETERS = "RuntimePars"
    SCALING = ("CGSConversionFactor", "aexp-scale-exponent", "h-scale-exponent")

    def note_particulars(self, facts: Facts) -> None:
        super().note_particulars(facts)
        if dataset := self.sample_dataset("groups"):
            facts["labels"] = Fact(LabelRule(no_group=_NO_GROUP, current=True), dataset)

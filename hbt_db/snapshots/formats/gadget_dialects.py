"""How the HDF5 snapshots of each of GADGET's descendants are recognised, and what they add."""

from dataclasses import replace

from hbt_db.model.constants import SPLINE_REACH
from hbt_db.snapshots.facts import NEGLIGIBLE_RADIATION, Facts, LabelRule
from hbt_db.snapshots.formats.gadget_hdf5 import GadgetFamilyPart
from hbt_db.snapshots.formats.hdf5_part import note_unit
from hbt_db.snapshots.hdf5 import Hdf5File

_KERNEL_EXTENTS = "Fixed_ForceSoftening_Keplerian_Kernel_Extent"
# Where GIZMO's kernels 1 to 9 end, in the Plummer softenings that give their central potential.
_REACHES = (2, 2.5, SPLINE_REACH, 8393 / 2688, 239 / 70, 3, 55 / 16, 2.484, 245 / 64)


class GadgetPart(GadgetFamilyPart):
    """GADGET-2 and 3 (Quijote, CAMELS), and any other code whose files hold no more than a header."""

    FORMAT = "GADGET-2 HDF5"

    @classmethod
    def wrote(cls, file: Hdf5File) -> bool:
        return True

    def facts(self) -> Facts:
        return replace(super().facts(), ids_may_repeat=True)  # as in Simba, whose header is as bare


class Gadget4Part(GadgetFamilyPart):
    """As in MillenniumTNG."""

    FORMAT = "GADGET-4 HDF5"
    SOFTENING_WORD = "Class"

    @classmethod
    def wrote(cls, file: Hdf5File) -> bool:
        return file.has("Parameters", "SofteningComovingClass0") or file.has("Parameters", "Hubble")

    def facts(self) -> Facts:
        facts = super().facts()
        self.note(facts, "Parameters", hubble_0="Hubble", seed="Seed")
        if self.file.has("Config", "PERIODIC"):
            facts.note("Config/PERIODIC", periodic=True)
        elif self.file.has("Config", "SELFGRAVITY"):
            facts.note("Config has no PERIODIC", periodic=False)
        for option in ("LONG_X_BITS", "LONG_Y_BITS", "LONG_Z_BITS"):
            if self.file.number("Config", option):
                facts.oblong = f"Config/{option}"
        return facts


class ArepoPart(GadgetFamilyPart):
    """As in Illustris, IllustrisTNG, Auriga and CAMELS."""

    FORMAT = "AREPO"
    SOFTENING_WORD = "Type"

    @classmethod
    def wrote(cls, file: Hdf5File) -> bool:
        says_so = file.has("Header", "UnitLength_in_cm") or file.has("Parameters", "SofteningComovingType0")
        # The header of the first Illustris is bare.
        return says_so or file.has("PartType0/GFM_Metallicity") or file.has("PartType3/TracerID")

    def facts(self) -> Facts:
        facts = super().facts()
        if self.file.has("Config", "GRAVITY_NOT_PERIODIC"):
            facts.note("Config/GRAVITY_NOT_PERIODIC", periodic=False)
        for option in ("LONG_X", "LONG_Y", "LONG_Z"):
            if self.file.number("Config", option, 1) != 1:
                facts.oblong = f"Config/{option}"
        return facts


class EaglePart(GadgetFamilyPart):
    """With APOSTLE and BAHAMAS. Their particles carry their group."""

    FORMAT = "EAGLE"
    PARAMETERS = "RuntimePars"
    SCALING = ("CGSConversionFactor", "aexp-scale-exponent", "h-scale-exponent")

    @classmethod
    def wrote(cls, file: Hdf5File) -> bool:
        return file.has("RuntimePars") or any(file.has(f"PartType{kind}/GroupNumber") for kind in range(6))

    def facts(self) -> Facts:
        facts = super().facts()
        if dataset := self.sample_dataset("groups"):
            facts.note(dataset, labels=LabelRule(no_group=2**30, current=True))
        return facts


class GizmoPart(GadgetFamilyPart):
    """As in FIRE and Simba. Older versions have GADGET's bare header."""

    FORMAT = "GIZMO"

    @classmethod
    def wrote(cls, file: Hdf5File) -> bool:
        if any(file.has("Header", name) for name in ("GIZMO_version", "UnitLength_In_CGS", "Omega_Matter")):
            return True
        return file.has("PartType0/ParticleChildIDsNumber") and not file.has("Parameters")

    def facts(self) -> Facts:
        facts = replace(super().facts(), ids_may_repeat=True)
        self.note(facts, "Header", omega_m="Omega_Matter", omega_lambda="Omega_Lambda")
        self.note(facts, "Header", omega_baryon="Omega_Baryon", w0="DarkEnergyConstantW")
        if (radiation := self.file.number("Header", "Omega_Radiation", 0)) > NEGLIGIBLE_RADIATION:
            facts.unmodelled = f"it has Omega_Radiation = {radiation:g}"

        # The header's units of length and mass are already divided by h, although the data are not.
        for quantity, per_h in (("Length", True), ("Mass", True), ("Velocity", False)):
            if in_cgs := self.file.number("Header", attribute := f"Unit{quantity}_In_CGS"):
                in_cgs *= (facts.hubble_param or 1) if per_h else 1
                note_unit(facts, f"Header/{attribute}", f"{quantity.lower()}_unit", in_cgs, per_h)

        # These are the comoving values in force, after any cap on the physical softening.
        reach = dict(enumerate(_REACHES, 1)).get(self.file.number("Header", "Kernel_Function_ID") or 3)
        if reach and (extents := self.file.numbers("Header", _KERNEL_EXTENTS)):
            softenings = tuple(extent / reach for extent in extents)
            facts.note(f"Header/{_KERNEL_EXTENTS} / {reach:.3g}", softening=softenings, softening_varies=True)
        return facts

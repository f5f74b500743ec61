"""HDF5 snapshots of GIZMO (FIRE, Simba). Older versions have GADGET's bare header."""

from hbt_db.model.constants import SPLINE_REACH
from hbt_db.settings.units import Unit
from hbt_db.snapshots.facts import NEGLIGIBLE_RADIATION, Fact, Facts, stated
from hbt_db.snapshots.formats.gadget_hdf5 import GadgetFamilyPart
from hbt_db.snapshots.formats.hdf5_part import unit_size
from hbt_db.snapshots.hdf5 import Hdf5File

_KERNEL_EXTENTS = "Fixed_ForceSoftening_Keplerian_Kernel_Extent"
# By Kernel_Function_ID: where each kernel ends, in the Plummer softenings that give its central potential.
_REACHES = {
    1: 2,
    2: 2.5,
    3: SPLINE_REACH,
    4: 8393 / 2688,
    5: 239 / 70,
    6: 3,
    7: 55 / 16,
    8: 2.484,
    9: 245 / 64,
}


class GizmoPart(GadgetFamilyPart):
    format = "GIZMO"

    @classmethod
    def wrote(cls, file: Hdf5File) -> bool:
        if any(file.has("Header", name) for name in ("GIZMO_version", "UnitLength_In_CGS", "Omega_Matter")):
            return True
        return file.has("PartType0/ParticleChildIDsNumber") and not file.has("Parameters")

    def facts(self) -> Facts:
        facts = super().facts()
        facts.ids_may_repeat = True
        facts.omega_m = self.attribute("Omega_Matter", "Header") or facts.omega_m
        facts.omega_lambda = self.attribute("Omega_Lambda", "Header") or facts.omega_lambda
        facts.omega_baryon = self.attribute("Omega_Baryon", "Header") or facts.omega_baryon
        facts.w0 = self.attribute("DarkEnergyConstantW", "Header")
        radiation = self.attribute("Omega_Radiation", "Header")
        if radiation and radiation.value > NEGLIGIBLE_RADIATION:
            facts.unmodelled = Fact(f"it has a radiation density of {radiation.value:g}", radiation.source)

        # The header's units of length and mass are already divided by h, although the data are not.
        h = stated(facts.hubble_param, 1.0) or 1.0
        facts.length_unit = self._header_unit("length", "UnitLength_In_CGS", h) or facts.length_unit
        facts.mass_unit = self._header_unit("mass", "UnitMass_In_CGS", h) or facts.mass_unit
        facts.velocity_unit = (
            self._header_unit("velocity", "UnitVelocity_In_CGS", None) or facts.velocity_unit
        )

        # These are the comoving values in force, after any cap on the physical softening.
        reach = _REACHES.get(int(self.file.number("Header", "Kernel_Function_ID") or 3))
        if reach and (extents := self.file.numbers("Header", _KERNEL_EXTENTS)):
            softenings = tuple(extent / reach for extent in extents)
            facts.softening = Fact(softenings, f"Header/{_KERNEL_EXTENTS} / {reach:.3g}")
            facts.softening_varies = True
        return facts

    def _header_unit(self, quantity: str, name: str, h: float | None) -> Fact[Unit] | None:
        if (in_cgs := self.attribute(name, "Header")) is None:
            return None
        return Fact(Unit(unit_size(quantity, in_cgs.value * (h or 1)), per_h=h is not None), in_cgs.source)

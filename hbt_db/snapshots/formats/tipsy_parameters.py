"""The parameter file of ChaNGa, Gasoline or PKDGRAV, which holds all that their outputs do not say."""

import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from hbt_db.errors import HbtError
from hbt_db.model.constants import SPLINE_REACH, G
from hbt_db.model.cosmology import critical_density
from hbt_db.model.gas import GAS_CONSTANT, usual_molecular_weight
from hbt_db.settings.units import Unit
from hbt_db.snapshots.facts import NEGLIGIBLE_RADIATION, Facts
from hbt_db.snapshots.parts import read_text

_ASSIGNMENT = re.compile(r"^[ \t]*(\w+)[ \t]*=[ \t]*([^#\s][^#\n]*)", re.MULTILINE)
_TO_PLUMMER = 2 / SPLINE_REACH  # their kernel ends at twice `eps`
_COOLING_MODEL = 2


class Parameters:
    def __init__(self, path: Path | None) -> None:
        self.path = path
        self.name = path.name if path else "no parameter file"
        self.values: dict[str, str] = {}
        for name, text in _ASSIGNMENT.findall(read_text(path)) if path else ():
            # PKDGRAV3's file is Python. The others ignore what follows a value.
            self.values[name] = (text if self.name.endswith(".par") else text.split()[0]).strip(" \t;'\"")
        self.output_name = Path(self.values.get("achOutName", "pkdgrav")).name

    @classmethod
    def of(cls, output: Path) -> "Parameters":
        """Those whose achOutName names the output; failing that, any that name no other outputs there."""
        for folder in (output.parent, output.parent.parent)[: 1 + output.parent.name.startswith(output.name)]:
            files = [cls(path) for pattern in ("*.param", "*.par") for path in sorted(folder.glob(pattern))]
            own = [each for each in files if output.name.startswith(f"{each.output_name}.")]
            own = own or [each for each in files if not any(folder.glob(f"{each.output_name}.[0-9]*"))]
            # A run that was restarted may have several, which differ only in what does not matter here.
            if any(each._meaning() != own[0]._meaning() for each in own[1:]):
                names = ", ".join(each.name for each in own)
                raise HbtError(
                    f"{output}: any of {names} could be its parameter file.\nMove the others out of {folder}."
                )
            if own:
                return own[0]
        return cls(None)

    def _meaning(self) -> Facts:
        return replace(self.facts("", (1.0,), 1.0), sources={}, advice=[])

    def number(self, name: str, default: Any = 0.0) -> Any:
        text = self.values.get(name)
        try:
            return default if text is None else float({"True": "1", "False": "0"}.get(text, text))
        except ValueError:
            raise HbtError(f"{self.path}: {name} = {text} is not a number.\nWrite out its value.") from None

    def _note(self, facts: Facts, **parameters: str) -> None:
        for fact, name in parameters.items():
            facts.note(f"{name} in {self.name}", **{fact: self.number(name, None)})

    @property
    def has_units(self) -> bool:
        return self.number("dKpcUnit") > 0 and self.number("dMsolUnit") > 0

    @property
    def may_have_black_holes(self) -> bool:
        """Otherwise, stars with a negative formation time are older than the run."""
        return self.path is None or any(map(self.number, ("bComove", "bBHSink", "bDoSinks")))

    def thermal_energies(self, kelvin: Any) -> Any:
        """In (km/s)² if the run has units, and else in its own."""
        constant = GAS_CONSTANT if self.has_units else self.number("dGasConst", 1)
        has_cooling = self.number("bGasCooling") or self.number("iGasModel") == _COOLING_MODEL
        weight = usual_molecular_weight(kelvin) if has_cooling else self.number("dMeanMolWeight", 1)
        return constant / (self.number("dConstGamma", 5 / 3) - 1) * kelvin / weight

    def facts(self, format: str, softenings: tuple[float, ...], time: float) -> Facts:
        """`softenings` are the output's own `eps`, by type."""
        facts = Facts(format, velocity_exponent=1, softening_varies=True)  # velocities are comoving
        facts.note(f"eps / {1 / _TO_PLUMMER:g}", softening=self._softenings(softenings, time))
        if self.path is None:
            facts.lacks_box = True
            facts.advice.append("Or put the run's .param file beside it, which a cosmological run needs.")
            return facts
        expanding = self.number("bComove")
        facts.note(f"bComove in {self.name}", expanding=expanding, periodic=expanding)
        self._note(facts, periodic="bPeriodic")
        sides = {self.number(f"d{axis}Period", self.number("dPeriod", 1)) for axis in "xyz"}
        facts.note(f"dPeriod in {self.name}", box_size=max(sides))
        if len(sides) > 1:
            facts.oblong = "dxPeriod, dyPeriod and dzPeriod"
        if facts.expanding:
            self._note_cosmology(facts)
        self._note_units(facts)
        return facts

    def _softenings(self, stored: tuple[float, ...], a: float) -> tuple[float, ...]:
        """With bPhysicalSoft `eps` is physical, up to a limit on the comoving value or on its growth."""
        if self.number("bPhysicalSoft") and self.number("bComove") and a > 0:
            limit = self.number("dSoftMax") or math.inf
            is_factor = self.number("bSoftMaxMul", 1)
            stored = tuple(eps and min(eps / a, eps * limit if is_factor else limit) for eps in stored)
        return tuple(eps * _TO_PLUMMER for eps in stored)

    def _note_cosmology(self, facts: Facts) -> None:
        facts.note("the default of dLambda", omega_lambda=0.0)
        self._note(facts, omega_m="dOmega0", omega_baryon="dOmegab", omega_lambda="dLambda", hubble_param="h")
        if self.number("dOmegaDE"):  # PKDGRAV3's
            self._note(facts, omega_lambda="dOmegaDE", w0="w0", wa="wa")
        for name, negligible in (("dOmegaRad", NEGLIGIBLE_RADIATION), ("dQuintess", 0)):
            if self.number(name) > negligible:
                facts.unmodelled = f"it has {name} = {self.number(name):g}"

    def _note_units(self, facts: Facts) -> None:
        """G is 1, so that two units give the third; and in a cosmological run dHubble0 gives h, or a unit."""
        hubble_0, side = self.number("dHubble0") * self.number("bComove"), self.number("dPeriod", 1)
        if self.has_units:
            length, mass, per_h = self.number("dKpcUnit") / 1e3, self.number("dMsolUnit"), False
            source, facts.energy_unit = f"dKpcUnit and dMsolUnit in {self.name}", 1.0
        elif self.number("dBoxSize") > 0 and hubble_0 > 0 and side > 0:  # PKDGRAV3's, in Mpc/h
            length, per_h = self.number("dBoxSize") / side, True
            mass = critical_density(100 / hubble_0) * 8 * math.pi / 3 * length**3
            source = f"dBoxSize in {self.name}"
        else:
            facts.advice.append(f"Or add dKpcUnit and dMsolUnit to {self.name}.")
            return
        speed = math.sqrt(G * mass / length)
        facts.note(source, length_unit=Unit(length, per_h), mass_unit=Unit(mass, per_h))
        facts.note(source, velocity_unit=Unit(speed, per_h=False))
        if self.has_units and hubble_0:
            # The codes' own G and solar mass differ from ours in the fourth digit.
            facts.note(f"dHubble0 in {self.name}", hubble_param=round(hubble_0 * speed / length / 100, 4))

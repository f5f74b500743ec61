"""The parameter file of ChaNGa, Gasoline or PKDGRAV, which holds all that their outputs do not say."""

import math
import re
from pathlib import Path

from hbt_db.errors import HbtError
from hbt_db.model.constants import SPLINE_REACH, G
from hbt_db.model.cosmology import critical_density
from hbt_db.settings.units import Unit
from hbt_db.snapshots.facts import NEGLIGIBLE_RADIATION, Fact, Facts
from hbt_db.snapshots.parts import read_text

_ASSIGNMENT = re.compile(r"^[ \t]*(\w+)[ \t]*=[ \t]*([^#\s][^#\n]*)", re.MULTILINE)
_TO_PLUMMER = 2 / SPLINE_REACH  # their kernel ends at twice `eps`
_COOLING_MODEL = 2


class Parameters:
    def __init__(self, path: Path | None) -> None:
        self.path = path
        self.values: dict[str, str] = {}
        for name, text in _ASSIGNMENT.findall(read_text(path)) if path else ():
            # PKDGRAV3's file is Python. The others ignore what follows a value.
            self.values[name] = (text if self.name.endswith(".par") else text.split()[0]).strip(" \t;'\"")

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

    @property
    def name(self) -> str:
        return self.path.name if self.path else "no parameter file"

    @property
    def output_name(self) -> str:
        return Path(self.values.get("achOutName", "pkdgrav")).name

    def _meaning(self) -> list[object]:
        facts = self.facts((1.0,), 1.0)
        return [getattr(value := getattr(facts, name), "value", value) for name in facts.__slots__]

    def fact(self, name: str) -> Fact[float] | None:
        if (text := self.values.get(name)) is None:
            return None
        try:
            return Fact(float({"True": "1", "False": "0"}.get(text, text)), f"{name} in {self.name}")
        except ValueError:
            raise HbtError(f"{self.path}: {name} = {text} is not a number.\nWrite out its value.") from None

    def number(self, name: str, default: float = 0.0) -> float:
        fact = self.fact(name)
        return fact.value if fact else default

    @property
    def has_units(self) -> bool:
        return self.number("dKpcUnit") > 0 and self.number("dMsolUnit") > 0

    @property
    def has_cooling(self) -> bool:
        return bool(self.number("bGasCooling")) or self.number("iGasModel") == _COOLING_MODEL

    def facts(self, softenings: tuple[float, ...], time: float) -> Facts:
        """`softenings` are the output's own `eps`, by type."""
        facts = Facts(velocity_exponent=1, softening_varies=True)  # velocities are comoving
        facts.softening = Fact(self._softenings(softenings, time), f"eps / {1 / _TO_PLUMMER:g}")
        if self.path is None:
            facts.lacks_box = True
            facts.advice = "Or put the run's .param file beside it, which a cosmological run needs."
            return facts
        facts.expanding = Fact(bool(self.number("bComove")), f"bComove in {self.name}")
        periodic = self.fact("bPeriodic") or facts.expanding
        facts.periodic = Fact(bool(periodic.value), periodic.source)
        sides = {self.number(f"d{axis}Period", self.number("dPeriod", 1)) for axis in "xyz"}
        facts.box_size = Fact(max(sides), f"dPeriod in {self.name}")
        if len(sides) > 1:
            facts.oblong = Fact(True, f"dxPeriod, dyPeriod and dzPeriod in {self.name}")
        if facts.expanding.value:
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
        facts.omega_m = self.fact("dOmega0")
        facts.omega_baryon = self.fact("dOmegab")
        facts.omega_lambda = self.fact("dLambda") or Fact(0.0, "the default of dLambda")
        if self.number("dOmegaDE"):  # PKDGRAV3's
            facts.omega_lambda, facts.w0, facts.wa = self.fact("dOmegaDE"), self.fact("w0"), self.fact("wa")
        facts.hubble_param = self.fact("h")
        for name, negligible in (("dOmegaRad", NEGLIGIBLE_RADIATION), ("dQuintess", 0)):
            if self.number(name) > negligible:
                facts.unmodelled = Fact(f"it has {name} = {self.number(name):g}", self.name)

    def _note_units(self, facts: Facts) -> None:
        """G is 1, so that two units give the third; and in a cosmological run dHubble0 gives h, or a unit."""
        hubble_0, side = self.number("dHubble0") * self.number("bComove"), self.number("dPeriod", 1)
        if self.has_units:
            length, mass, per_h = self.number("dKpcUnit") / 1e3, self.number("dMsolUnit"), False
            source = f"dKpcUnit and dMsolUnit in {self.name}"
        elif self.number("dBoxSize") > 0 and hubble_0 > 0 and side > 0:  # PKDGRAV3's, in Mpc/h
            length, per_h = self.number("dBoxSize") / side, True
            mass = critical_density(100 / hubble_0) * 8 * math.pi / 3 * length**3
            source = f"dBoxSize in {self.name}"
        else:
            facts.advice = f"Or add dKpcUnit and dMsolUnit to {self.name}."
            return
        speed = math.sqrt(G * mass / length)
        facts.length_unit = Fact(Unit(length, per_h), source)
        facts.mass_unit = Fact(Unit(mass, per_h), source)
        facts.velocity_unit = Fact(Unit(speed, per_h=False), source)
        if self.has_units and hubble_0:
            # The codes' own G and solar mass differ from ours in the fourth digit.
            facts.hubble_param = Fact(round(hubble_0 * speed / length / 100, 4), f"dHubble0 in {self.name}")

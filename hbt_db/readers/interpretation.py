"""Turns what a file says, and what the user adds, into the catalogue's units. Nothing is guessed."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hbt_db.errors import HbtError
from hbt_db.model.cosmology import MPC_PER_KMS_IN_GYR
from hbt_db.model.snapshot import MIN_TYPES, Epoch, Simulation, by_type
from hbt_db.readers.parts import Contents, Fact, Facts, damaged
from hbt_db.settings import InputSettings
from hbt_db.settings.units import EXAMPLES, Unit, parse_unit

QUANTITIES = ("length", "mass", "velocity")
_COSMOLOGY = ("omega_m", "omega_lambda", "hubble_param")
_OVERRIDES = (*_COSMOLOGY, "omega_baryon", "expanding", "periodic", "softening", "max_physical_softening")
_HINTS = {f"{quantity}_unit": f"such as {EXAMPLES[quantity]}" for quantity in QUANTITIES} | {
    "softening": "comoving, Plummer-equivalent, in the files' length unit; one, or one per type",
    "expanding": "true for a cosmological run, else false",
    "omega_m": "such as 0.3",
    "omega_lambda": "such as 0.7",
    "hubble_param": "such as 0.7",
}


@dataclass(frozen=True)
class Scales:
    """What stored values are multiplied by."""

    length: float  # of the box and of softenings
    position: float
    velocity: float
    mass: float
    energy: float
    time: float

    def masses(self, stored: NDArray[Any]) -> NDArray[np.float32]:
        """Rounded to single precision first, so that a header's mass and a particle's give the same bits."""
        mantissa, exponent = math.frexp(self.mass)
        with np.errstate(all="ignore"):
            rounded = np.ldexp(stored.astype(np.float64), exponent).astype(np.float32)
            return (rounded * np.float64(mantissa)).astype(np.float32)


@dataclass(frozen=True)
class Interpretation:
    simulation: Simulation
    epoch: Epoch
    scales: Scales
    facts: Facts  # with the settings applied


def interpret(
    path: Path, number: int, contents: Contents, counts: list[int], stated: Facts, inputs: InputSettings
) -> Interpretation:
    """`counts` are the particles of each type in all parts."""
    facts = _with_settings(stated, inputs)
    _infer_geometry(facts, contents.time)
    value = {key: fact.value for key, fact in facts.items()}
    _require_complete(path, facts, counts)
    _require_sensible(path, facts, contents)
    expanding = bool(value["expanding"])
    a = contents.time if expanding else 1.0

    units: list[Unit] = [value[f"{quantity}_unit"] for quantity in QUANTITIES]
    unit_h = value.get("hubble_param", 1.0)
    if not (expanding or units[0].per_h or units[1].per_h or inputs.hubble_param):
        unit_h = 1.0
    # GADGET-4 may keep h out of its units, and in its Hubble constant instead.
    hubble_0 = value.get("hubble_0", 0) * units[2].size / units[0].size
    h = unit_h
    if expanding and hubble_0 and inputs.hubble_param is None:
        true_h = hubble_0 / 100 * (unit_h if units[0].per_h else 1)
        if not math.isclose(hubble_0, 100, rel_tol=1e-3) and not math.isclose(true_h, h, rel_tol=1e-6):
            if not 0.01 <= true_h <= 10:
                raise HbtError(
                    f"{path}: {facts['hubble_0'].source} and the units imply h = {true_h:g}.\n"
                    "Check length_unit and velocity_unit, or give the true value as hubble_param."
                )
            h = round(true_h, 12)
            facts["hubble_param"] = Fact(h, f"{facts['hubble_0'].source} × HubbleParam")
    length, mass = (unit.size * (h / unit_h if unit.per_h else h) for unit in units[:2])
    speed = units[2].size
    scales = Scales(
        length=length,
        position=length * a ** (value.get("length_exponent", 1) - 1),
        velocity=speed * a ** value.get("velocity_exponent", 0.5),
        mass=mass,
        energy=speed**2 * a ** value.get("energy_exponent", 0),
        time=length / h / speed * MPC_PER_KMS_IN_GYR,
    )

    n_types = max(MIN_TYPES, *(kind + 1 for kind, count in enumerate(counts) if count), 0)
    table = scales.masses(np.array((*contents.mass_table, *[0] * n_types)[:n_types]))
    softenings = (value["softening"], value.get("max_physical_softening") if expanding else None)
    comoving, cap = (by_type(given and [size * length for size in given], n_types) for given in softenings)
    simulation = Simulation(
        box_size=value["box_size"] * length if value["periodic"] else None,
        expanding=expanding,
        omega_m=value.get("omega_m"),
        omega_lambda=value.get("omega_lambda") if "omega_m" in value else None,
        omega_baryon=value.get("omega_baryon"),
        hubble_param=h,
        particle_masses=tuple(float(mass) or None for mass in table),
        softening_comoving=comoving,
        softening_max_physical=cap,
    )
    if not expanding:
        time = contents.time * scales.time
        hubble_0 = value.get("hubble_0", 0) * speed / length
        return Interpretation(
            simulation, simulation.static_epoch(number, time, sum(counts), hubble_0), scales, facts
        )
    try:
        if "unmodelled" in value and "hubble" not in value:
            raise ValueError(f"{value['unmodelled']} ({facts['unmodelled'].source}), and it gives no H(z)")
        hubble = value["hubble"] / h if "hubble" in value else None
        epoch = simulation.expanding_epoch(number, a, sum(counts), hubble, value.get("age"))
    except ValueError as error:
        raise _unmodelled(path, str(error)) from None
    return Interpretation(simulation, epoch, scales, facts)


def _unmodelled(path: Path, cause: str) -> HbtError:
    return HbtError(
        f"{path}: its cosmology cannot be modelled: {cause}.\n"
        "If the header is wrong, set omega_m, omega_lambda and hubble_param; "
        "else pass H(z) and the time to Snapshot.from_arrays."
    )


def _with_settings(stated: Facts, inputs: InputSettings) -> Facts:
    # Codes write 0 for what a run does not have.
    absent_if_zero = ("omega_m", "omega_baryon", "hubble_param", "box_size", "hubble_0")
    facts = {key: fact for key, fact in stated.items() if fact.value or key not in absent_if_zero}
    if "omega_m" not in facts and not facts.get("omega_lambda", Fact(0, "")).value:
        facts.pop("omega_lambda", None)
    if inputs.softening is not None:
        facts.pop("max_physical_softening", None)
    for key in _OVERRIDES:
        if (given := getattr(inputs, key)) is not None:
            facts[key] = Fact(given, f"setting {key}")
    for quantity in QUANTITIES:
        if (text := getattr(inputs, f"{quantity}_unit")) is not None:
            facts[f"{quantity}_unit"] = Fact(parse_unit(quantity, text), f"setting {quantity}_unit")
    return facts


def _infer_geometry(facts: Facts, time: float) -> None:
    """Old headers do not say whether a run expands, but only then is their time 1/(1 + z)."""
    facts.setdefault("periodic", Fact("box_size" in facts, "whether the header has a box size"))
    if "expanding" in facts or "redshift" not in facts:
        return
    redshift = facts["redshift"].value
    if not math.isclose(time * (1 + redshift), 1, rel_tol=1e-4):
        if redshift == 0:
            facts["expanding"] = Fact(False, "the header's time is not 1/(1 + z)")
    elif redshift != 0 or ("omega_m" in facts and "box_size" in facts):
        facts["expanding"] = Fact(True, "the header's time is 1/(1 + z)")
    elif "omega_m" not in facts and "box_size" not in facts:
        facts["expanding"] = Fact(False, "the header has neither a box nor a cosmology")


def _require_complete(path: Path, facts: Facts, counts: list[int]) -> None:
    needed = [f"{quantity}_unit" for quantity in QUANTITIES] + ["softening", "expanding"]
    if "expanding" not in facts or facts["expanding"].value:
        needed += _COSMOLOGY
    hints = {key: _HINTS[key] for key in needed if key not in facts}
    for key in hints:
        if f"{key}_conflict" in facts:
            hints[key] += f"; the file is at odds with itself: {facts[f'{key}_conflict'].source}"
        if key in _COSMOLOGY and "expanding" not in facts:
            hints[key] += "; only if it expands"
    if "softening" in facts and len(sizes := facts["softening"].value) > 1:
        lacking = [
            str(kind) for kind, n in enumerate(counts) if n and not (kind < len(sizes) and sizes[kind])
        ]
        if lacking:
            hints["softening"] = f"{_HINTS['softening']}; there is none for type {', '.join(lacking)}"
    if hints:
        lines = "".join(f"\n  --set {key}=...  ({hint})" for key, hint in hints.items())
        raise HbtError(
            f"{path}: does not state {', '.join(hints)}.\n"
            f"Take them from the simulation's parameter file, and give them in a --config file or as:{lines}"
        )


def _require_sensible(path: Path, facts: Facts, contents: Contents) -> None:
    for key, (value, source) in facts.items():
        if isinstance(value, Unit):
            fine = 1e-40 < value.size < 1e40
        elif key.endswith("softening"):
            fine = all(0 <= size < 1e40 for size in value)
        elif key.endswith("_exponent"):
            fine = abs(value) < 10
        elif key in ("box_size", "hubble_0", "hubble", "age"):
            fine = 1e-40 < value < 1e40
        else:
            fine = not isinstance(value, float) or abs(value) < 1e40
        if not fine:
            raise damaged(path, f"its {key.replace('_', ' ')} ({source}) is not a sensible number")
    if not abs(contents.time) < 1e40 or not all(0 <= mass < 1e60 for mass in contents.mass_table):
        raise damaged(path, "the header's time or mass table is not a sensible number")
    if facts["periodic"].value and "box_size" not in facts:
        raise HbtError(f"{path}: is periodic, but has no box size.\nSet periodic=false.")
    if facts["periodic"].value and "oblong" in facts:
        raise HbtError(
            f"{path}: its periodic box is not a cube ({facts['oblong'].source}).\n"
            "If no halo of interest crosses an edge, set periodic=false."
        )
    if "hubble_param" in facts and not 0.01 <= facts["hubble_param"].value <= 10:
        raise HbtError(
            f"{path}: has h = {facts['hubble_param'].value:g}.\nGive the true value as hubble_param."
        )
    if facts["expanding"].value:
        if not 1e-6 < contents.time < 1e6:
            raise HbtError(
                f"{path}: its time, {contents.time:g}, cannot be a scale factor.\n"
                "If the run has no expansion, set expanding=false; else leave this snapshot out."
            )
        if not 0 < facts["omega_m"].value <= 10:
            raise _unmodelled(path, f"it has Ωm = {facts['omega_m'].value:g}")

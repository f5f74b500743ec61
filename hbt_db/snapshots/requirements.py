"""Joins a file's facts with the user's settings, and refuses what is missing, senseless or contradictory."""

import math
from dataclasses import fields, replace
from pathlib import Path

from hbt_db.errors import HbtError
from hbt_db.settings import InputSettings
from hbt_db.settings.units import EXAMPLES, Unit, parse_unit
from hbt_db.snapshots.facts import Fact, Facts, stated
from hbt_db.snapshots.parts import Contents, damaged

QUANTITIES = ("length", "mass", "velocity")
_COSMOLOGY = ("omega_m", "omega_lambda", "hubble_param")
_OVERRIDES = (
    *_COSMOLOGY,
    "omega_baryon",
    "w0",
    "wa",
    "expanding",
    "periodic",
    "softening",
    "max_physical_softening",
)
_HINTS = {f"{quantity}_unit": f"such as {EXAMPLES[quantity]}" for quantity in QUANTITIES} | {
    "softening": "comoving, Plummer-equivalent, in the files' length unit; one, or one per type",
    "expanding": "true for a cosmological run, else false",
    "omega_m": "such as 0.3",
    "omega_lambda": "such as 0.7",
    "hubble_param": "such as 0.7",
}


def with_settings(of_file: Facts, inputs: InputSettings, time: float) -> Facts:
    facts = replace(of_file)
    # Codes write 0 for what a run does not have.
    for name in ("omega_m", "omega_baryon", "hubble_param", "box_size", "hubble_0"):
        if not stated(getattr(facts, name), 0):
            setattr(facts, name, None)
    if facts.omega_m is None and not stated(facts.omega_lambda, 0):
        facts.omega_lambda = None
    if inputs.softening is not None:
        facts.max_physical_softening = None
        facts.softening_varies = False
    if inputs.w0 not in (None, stated(facts.w0, -1)) or inputs.wa not in (None, stated(facts.wa, 0)):
        facts.hubble = facts.age = None  # they belong to another dark energy
    if facts.unmodelled and (inputs.w0 is not None or inputs.wa is not None):
        facts.unmodelled = None
    for name in _OVERRIDES:
        if (given := getattr(inputs, name)) is not None:
            setattr(facts, name, Fact(given, f"setting {name}"))
    for quantity in QUANTITIES:
        if (text := getattr(inputs, f"{quantity}_unit")) is not None:
            setattr(facts, f"{quantity}_unit", Fact(parse_unit(quantity, text), f"setting {quantity}_unit"))
    facts.periodic = facts.periodic or Fact(facts.box_size is not None, "whether the header has a box size")
    facts.expanding = facts.expanding or _inferred_expansion(facts, time)
    return facts


def _inferred_expansion(facts: Facts, time: float) -> Fact[bool] | None:
    """Old headers do not say whether a run expands, but only then is their time 1/(1 + z)."""
    if facts.redshift is None:
        return None
    redshift = facts.redshift.value
    if not math.isclose(time * (1 + redshift), 1, rel_tol=1e-4):
        return Fact(False, "the header's time is not 1/(1 + z)") if redshift == 0 else None
    if redshift != 0 or (facts.omega_m and facts.box_size):
        return Fact(True, "the header's time is 1/(1 + z)")
    if not facts.omega_m and not facts.box_size:
        return Fact(False, "the header has neither a box nor a cosmology")
    return None


def require_complete(path: Path, facts: Facts, counts: list[int]) -> None:
    needed = [f"{quantity}_unit" for quantity in QUANTITIES] + ["softening", "expanding"]
    if stated(facts.expanding, True):
        needed += _COSMOLOGY
    hints = {name: _HINTS[name] for name in needed if getattr(facts, name) is None}
    for name in hints:
        if conflict := facts.unit_conflicts.get(name.removesuffix("_unit")):
            hints[name] += f"; the file is at odds with itself: {conflict}"
        if name in _COSMOLOGY and facts.expanding is None:
            hints[name] += "; only if it expands"
    if facts.softening and len(sizes := facts.softening.value) > 1:
        lacking = [
            str(kind) for kind, n in enumerate(counts) if n and not (kind < len(sizes) and sizes[kind])
        ]
        if lacking:
            hints["softening"] = f"{_HINTS['softening']}; there is none for type {', '.join(lacking)}"
    if not hints:
        return
    lines = [f"  --set {name}=...  ({hint})" for name, hint in hints.items()]
    if "softening" in hints and stated(facts.expanding, True):
        lines.append("  --set max_physical_softening=...  (only if the run capped its physical softening)")
    remedy = "Take them from the simulation's parameter file, and give them in a --config file or as:"
    raise HbtError(
        "\n".join([f"{path}: does not state {', '.join(hints)}.", remedy, *lines, facts.advice]).strip()
    )


def require_sensible(path: Path, facts: Facts, contents: Contents) -> None:
    _require_numbers(path, facts, contents)
    if facts.lacks_box and stated(facts.expanding, False):
        raise HbtError(f"{path}: does not state its box.\nPut the run's .param file beside it.")
    if stated(facts.periodic, False):
        if facts.box_size is None:
            raise HbtError(f"{path}: is periodic, but has no box size.\nSet periodic=false.")
        if facts.oblong:
            raise HbtError(
                f"{path}: its periodic box is not a cube ({facts.oblong.source}).\n"
                "If no halo of interest crosses an edge, set periodic=false."
            )
    if not 0.01 <= (h := stated(facts.hubble_param, 1.0)) <= 10:
        raise HbtError(f"{path}: has h = {h:g}.\nGive the true value as hubble_param.")
    if stated(facts.expanding, False):
        if not 1e-6 < contents.time < 1e6:
            raise HbtError(
                f"{path}: its time, {contents.time:g}, cannot be a scale factor.\n"
                "If the run has no expansion, set expanding=false; else leave this snapshot out."
            )
        if not 0 < (omega_m := stated(facts.omega_m, 0.0)) <= 10:
            raise unmodelled(path, f"it has Ωm = {omega_m:g}")
    _require_time_of_redshift(path, facts, contents.time)


def _require_numbers(path: Path, facts: Facts, contents: Contents) -> None:
    for name in (each.name for each in fields(facts)):
        fact = getattr(facts, name)
        value, source = fact if isinstance(fact, Fact) else (fact, "an attribute")
        if isinstance(value, Unit):
            is_fine = 1e-40 < value.size < 1e40
        elif name.endswith("softening") and value:
            is_fine = all(0 <= size < 1e40 for size in value)
        elif not isinstance(value, float):
            is_fine = True
        elif name in ("box_size", "hubble_0", "hubble", "age"):
            is_fine = 1e-40 < value < 1e40
        else:
            is_fine = abs(value) < (10 if name.endswith("_exponent") or name in ("w0", "wa") else 1e40)
        if not is_fine:
            raise damaged(path, f"its {name.replace('_', ' ')} ({source}) is not a sensible number")
    if not abs(contents.time) < 1e40 or not all(0 <= mass < 1e60 for mass in contents.mass_table):
        raise damaged(path, "the header's time or mass table is not a sensible number")


def _require_time_of_redshift(path: Path, facts: Facts, time: float) -> None:
    if facts.redshift is None or facts.expanding is None:
        return
    redshift = facts.redshift.value
    agrees = math.isclose(time * (1 + redshift), 1, rel_tol=0.01)  # some writers round the redshift
    is_unfilled = redshift == 0 and time < 1  # some writers never fill it in
    if facts.expanding.value and not agrees and not is_unfilled:
        raise HbtError(
            f"{path}: its header's time contradicts its redshift: a = {time:g}, but z = {redshift:g}.\n"
            "Correct the header, or pass the arrays to Snapshot.from_arrays."
        )
    if not facts.expanding.value and agrees and redshift > 0.05:
        raise HbtError(
            f"{path}: is taken not to expand ({facts.expanding.source}), but its time is 1/(1 + z), "
            "as in a cosmological run.\nSet expanding=true, or pass the arrays to Snapshot.from_arrays."
        )


def unmodelled(path: Path, cause: str) -> HbtError:
    return HbtError(
        f"{path}: its cosmology cannot be modelled: {cause}.\n"
        "If omega_m, omega_lambda, hubble_param, w0 and wa can describe it, set those; "
        "else pass H(z) and the time to Snapshot.from_arrays."
    )

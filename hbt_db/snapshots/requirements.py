"""Joins a file's facts with the user's settings, and refuses what is missing, senseless or contradictory."""

import math
from pathlib import Path

from hbt_db.errors import HbtError
from hbt_db.settings import InputSettings
from hbt_db.settings.units import EXAMPLES, Unit, parse_unit
from hbt_db.snapshots.facts import Facts
from hbt_db.snapshots.layout import Layout
from hbt_db.snapshots.parts import DamagedFile, damaged

_HINTS = {f"{quantity}_unit": f"such as {example}" for quantity, example in EXAMPLES.items()} | {
    "softening": "comoving, Plummer-equivalent, in the files' length unit; one, or one per type",
    "expanding": "true for a cosmological run, else false",
}
_HINTS_IF_EXPANDING = {"omega_m": "such as 0.3", "omega_lambda": "such as 0.7", "hubble_param": "such as 0.7"}
_HUGE = 1e40
_SENSIBLE = {
    **dict.fromkeys(("box_size", "hubble_0", "hubble", "age"), (1 / _HUGE, _HUGE)),
    **dict.fromkeys(("length_unit", "mass_unit", "velocity_unit"), (1 / _HUGE, _HUGE)),
    **dict.fromkeys(("softening", "max_physical_softening"), (0, _HUGE)),
    **dict.fromkeys(("length_exponent", "velocity_exponent", "energy_exponent", "w0", "wa"), (-10, 10)),
    "hubble_param": (0.01, 10),
    "omega_m": (0, 10),
}


def apply_settings(facts: Facts, inputs: InputSettings, time: float) -> None:
    # Codes write 0 for what a run does not have.
    for name in ("omega_m", "omega_baryon", "hubble_param", "box_size", "hubble_0"):
        setattr(facts, name, getattr(facts, name) or None)
    if not (facts.omega_m or facts.omega_lambda):
        facts.omega_lambda = None
    if inputs.softening is not None:
        pairs = zip(facts.softening or (), facts.max_physical_softening or (), strict=False)
        caps = [cap for comoving, cap in pairs if 0 < cap < comoving]
        if caps and inputs.max_physical_softening is None:
            facts.doubts.append(
                f"setting softening also drops the run's cap of {min(caps):g} on the physical softening. "
                "To keep a cap, set max_physical_softening too."
            )
        facts.max_physical_softening, facts.softening_varies = None, False
    if inputs.w0 not in (None, facts.w0) or inputs.wa not in (None, facts.wa):
        facts.hubble = facts.age = None  # they belong to another dark energy
    if inputs.w0 is not None or inputs.wa is not None:
        facts.unmodelled = ""
    for name, given in vars(inputs).items():
        if given is not None and hasattr(facts, name):
            value = parse_unit(name.removesuffix("_unit"), given) if name.endswith("_unit") else given
            facts.note(f"setting {name}", **{name: value})
    if facts.periodic is None:
        facts.note("whether the header has a box size", periodic=facts.box_size is not None)
    if facts.expanding is None and facts.redshift is not None:
        _infer_expansion(facts, time, facts.redshift)


def _infer_expansion(facts: Facts, time: float, redshift: float) -> None:
    """Old headers do not say whether a run expands, but only then is their time 1/(1 + z)."""
    if not math.isclose(time * (1 + redshift), 1, rel_tol=1e-4):
        facts.note("the header's time is not 1/(1 + z)", expanding=False if redshift == 0 else None)
    elif redshift != 0 or (facts.omega_m and facts.box_size):
        facts.note("the header's time is 1/(1 + z)", expanding=True)
    elif not facts.omega_m and not facts.box_size:
        facts.note("the header has neither a box nor a cosmology", expanding=False)


def require_complete(layout: Layout, facts: Facts) -> None:
    may_expand = facts.expanding is None or facts.expanding
    needed = _HINTS | (_HINTS_IF_EXPANDING if may_expand else {})
    hints = {name: hint for name, hint in needed.items() if getattr(facts, name) is None}
    if len(sizes := facts.softening or ()) > 1:
        for kind in (kind for kind in layout.present if not any(sizes[kind : kind + 1])):
            hints["softening"] = f"{_HINTS['softening']}; there is none for type {kind}"
    if not hints:
        return
    lines = [f"  --set {name}=...  ({hint})" for name, hint in hints.items()]
    if "softening" in hints and may_expand:
        lines.append("  --set max_physical_softening=...  (only if the run capped its physical softening)")
    remedy = "Take them from the simulation's parameter file, and give them in a --config file or as:"
    cause = f"{layout.path}: does not state {', '.join(hints)}."
    raise HbtError("\n".join([cause, remedy, *lines, *facts.advice]))


def require_sensible(layout: Layout, facts: Facts) -> None:
    path, time = layout.path, layout.time
    _require_numbers(layout, facts)
    if facts.lacks_box and facts.expanding:
        raise HbtError(f"{path}: does not state its box.\nPut the run's .param file beside it.")
    if facts.periodic and facts.box_size is None:
        raise HbtError(f"{path}: is periodic, but has no box size.\nSet periodic=false.")
    if facts.periodic and facts.oblong:
        raise HbtError(
            f"{path}: its periodic box is not a cube ({facts.oblong}).\n"
            "If no halo of interest crosses an edge, set periodic=false."
        )
    if facts.expanding and not 1e-6 < time < 1e6:
        raise HbtError(
            f"{path}: its time, {time:g}, cannot be a scale factor.\n"
            "If the run has no expansion, set expanding=false; else leave this snapshot out."
        )
    if facts.redshift is not None:
        _require_time_of_redshift(path, facts, time, facts.redshift)


def _require_numbers(layout: Layout, facts: Facts) -> None:
    for name, source in facts.sources.items():
        value, (low, high) = getattr(facts, name), _SENSIBLE.get(name, (-_HUGE, _HUGE))
        numbers = [value.size] if isinstance(value, Unit) else value if isinstance(value, tuple) else [value]
        if value is not None and not all(low <= number <= high for number in numbers):
            raise DamagedFile(
                f"{layout.path}: its {name} ({source}) is not a sensible number.\n"
                "Restore the file from a good copy, or give the true value with --set."
            )
    if not abs(layout.time) < _HUGE:
        raise damaged(layout.path, "the header's time is not a sensible number")


def _require_time_of_redshift(path: Path, facts: Facts, time: float, redshift: float) -> None:
    agrees = math.isclose(time * (1 + redshift), 1, rel_tol=0.01)  # some writers round the redshift
    if facts.expanding and not agrees:
        if redshift != 0 or time > 1:
            raise HbtError(
                f"{path}: its header's time contradicts its redshift: a = {time:g}, but z = {redshift:g}.\n"
                "Correct the header, or pass the arrays to Snapshot.from_arrays."
            )
        # Some writers never fill it in.
        facts.doubts.append("its header's time contradicts its redshift of 0. The scale factor is used.")
    if not facts.expanding and agrees and redshift > 0.05:
        raise HbtError(
            f"{path}: is taken not to expand ({facts.sources['expanding']}), but its time is 1/(1 + z), "
            "as in a cosmological run.\nSet expanding=true, or pass the arrays to Snapshot.from_arrays."
        )

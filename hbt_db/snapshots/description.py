"""Says what was understood of a simulation, and where each value came from."""

from collections.abc import Sequence

from hbt_db.model.simulation import Simulation
from hbt_db.settings import InputSettings
from hbt_db.snapshots.facts import Fact
from hbt_db.snapshots.interpretation import Interpretation
from hbt_db.snapshots.layout import Layout
from hbt_db.snapshots.requirements import QUANTITIES

Row = tuple[str, str, str]
_COSMOLOGY = {"omega_m": "Ωm", "omega_lambda": "ΩΛ", "omega_baryon": "Ωb", "hubble_param": "h"}


def describe_particles(
    simulation: Simulation,
    meaning: Interpretation,
    layout: Layout,
    neutrinos: frozenset[int],
    coarse_type: int | None,
    inputs: InputSettings,
) -> list[Row]:
    counts = ", ".join(f"{n:,} of type {kind}" for kind, n in enumerate(layout.counts) if n)
    rows = [("particles", counts, f"header of snapshot {meaning.epoch.number}")]
    for kind, count in enumerate(layout.stored_counts):
        if count and kind in layout.ignored:
            reason = "tracers or neutrinos"
            if kind in neutrinos:
                reason = "neutrinos, being light and fast; see ignore_types"
            elif kind in (inputs.ignore_types or ()):
                reason = "setting ignore_types"
            rows.append(("left out", f"{count:,} of type {kind}", reason))
    if simulation.boundary_types or inputs.boundary_types is not None:
        source = "heavier than type 1" if inputs.boundary_types is None else "setting boundary_types"
        rows.append(("boundary types", ",".join(map(str, simulation.boundary_types)) or "none", source))
    if coarse_type is not None:
        rows.append(("coarse dark matter", f"becomes type {coarse_type}", "heavier than the rest of type 1"))
    if simulation.resolved_volume and simulation.resolved_volume < (simulation.box_size or 0) ** 3:
        rows.append(("resolved volume", f"{simulation.resolved_volume:.4g} (Mpc/h)^3", "the fine particles"))
    return rows


def describe_simulation(simulation: Simulation, meaning: Interpretation, counts: list[int]) -> list[Row]:
    facts = meaning.facts
    rows = [("expansion", "cosmological" if simulation.expanding else "none", _source(facts.expanding))]
    if simulation.box_size:
        rows.append(("box", f"{simulation.box_size:g} Mpc/h, periodic", _source(facts.box_size)))
    else:
        rows.append(("box", "not periodic", _source(facts.periodic)))
    for name, symbol in _COSMOLOGY.items():
        if (value := getattr(simulation, name)) is not None:
            fact = getattr(facts, name)
            source = fact.source if fact and fact.value == value else "the run has no use for one"
            rows.append((symbol, f"{value:g}", source))
    if (simulation.w0, simulation.wa) != (-1, 0):
        rows.append(
            ("dark energy", f"w0 = {simulation.w0:g}, wa = {simulation.wa:g}", _source(facts.w0 or facts.wa))
        )
    if facts.hubble:
        rows.append(("H(z)", "as the files give it", facts.hubble.source))
    for quantity in QUANTITIES:
        unit, source = getattr(facts, f"{quantity}_unit")
        rows.append((f"{quantity} unit", unit.describe(quantity), source))
    present = [kind for kind, count in enumerate(counts) if count]
    is_listed = all(meaning.simulation.particle_masses[kind] for kind in present)
    source = "the header's mass table" if is_listed else "the mass table, else the particles"
    rows.append(
        ("particle mass", _by_type(simulation.particle_masses, present, "Msun/h", "individual"), source)
    )
    for what, lengths, fact in (
        ("softening", simulation.softening_comoving, facts.softening),
        ("max physical softening", simulation.softening_max_physical, facts.max_physical_softening),
    ):
        if any(lengths):
            rows.append((what, _by_type(lengths, present, "Mpc/h", "none"), _source(fact)))
    return rows


def _source(fact: Fact | None) -> str:
    return fact.source if fact else "assumed"


def _by_type(values: Sequence[float | None], present: list[int], unit: str, otherwise: str) -> str:
    texts = {kind: f"{values[kind]:.6g} {unit}" if values[kind] else otherwise for kind in present}
    if len(set(texts.values())) == 1:
        return texts[present[0]]
    return ", ".join(f"type {kind}: {text}" for kind, text in texts.items())

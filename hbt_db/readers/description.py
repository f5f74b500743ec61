"""Says what was understood of a simulation, and where each value came from."""

from collections.abc import Sequence

from hbt_db.model.snapshot import Simulation
from hbt_db.readers.interpretation import QUANTITIES, Interpretation

_COSMOLOGY = {"omega_m": "Ωm", "omega_lambda": "ΩΛ", "omega_baryon": "Ωb", "hubble_param": "h"}


def describe_simulation(
    simulation: Simulation, meaning: Interpretation, counts: list[int]
) -> list[tuple[str, str, str]]:
    facts = meaning.facts
    rows = [("expansion", "cosmological" if simulation.expanding else "none", facts["expanding"].source)]
    if simulation.box_size:
        rows.append(("box", f"{simulation.box_size:g} Mpc/h, periodic", facts["box_size"].source))
    else:
        rows.append(("box", "not periodic", facts["periodic"].source))
    for key, symbol in _COSMOLOGY.items():
        if (value := getattr(simulation, key)) is not None:
            is_stated = key in facts and facts[key].value == value
            rows.append(
                (symbol, f"{value:g}", facts[key].source if is_stated else "the run has no use for one")
            )
    if "hubble" in facts:
        rows.append(("H(z)", "as the files give it", facts["hubble"].source))
    for quantity in QUANTITIES:
        unit, source = facts[f"{quantity}_unit"]
        rows.append((f"{quantity} unit", unit.describe(quantity), source))
    present = [kind for kind, count in enumerate(counts) if count]
    listed = all(meaning.simulation.particle_masses[kind] for kind in present)
    source = "the header's mass table" if listed else "the mass table, else the particles"
    rows.append(
        ("particle mass", _by_type(simulation.particle_masses, present, "Msun/h", "individual"), source)
    )
    lengths = {
        "softening": simulation.softening_comoving,
        "max_physical_softening": simulation.softening_max_physical,
    }
    for key, values in lengths.items():
        if any(values):
            rows.append(
                (key.replace("_", " "), _by_type(values, present, "Mpc/h", "none"), facts[key].source)
            )
    return rows


def _by_type(values: Sequence[float | None], present: list[int], unit: str, otherwise: str) -> str:
    texts = {kind: f"{values[kind]:.6g} {unit}" if values[kind] else otherwise for kind in present}
    if len(set(texts.values())) == 1:
        return texts[present[0]]
    return ", ".join(f"type {kind}: {text}" for kind, text in texts.items())

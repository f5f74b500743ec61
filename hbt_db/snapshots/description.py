"""Says what was understood of a simulation, and where each value came from."""

from collections.abc import Iterator, Sequence

from hbt_db.model.boundary import Resolution
from hbt_db.model.simulation import Simulation
from hbt_db.settings import InputSettings
from hbt_db.settings.units import EXAMPLES
from hbt_db.snapshots.interpretation import Survey

Row = tuple[str, str, str]
_COSMOLOGY = {"omega_m": "Ωm", "omega_lambda": "ΩΛ", "omega_baryon": "Ωb", "hubble_param": "h"}


def describe_particles(survey: Survey, resolution: Resolution, inputs: InputSettings) -> Iterator[Row]:
    layout = survey.layout
    counts = ", ".join(f"{layout.counts[kind]:,} of type {kind}" for kind in layout.present)
    yield "particles", counts, f"header of snapshot {survey.epoch.number}"
    for kind, count in enumerate(layout.stored_counts):
        if count and kind in layout.ignored:
            is_chosen = kind in (inputs.ignore_types or ())
            reason = "setting ignore_types" if is_chosen else "tracers or neutrinos; see ignore_types"
            yield "left out", f"{count:,} of type {kind}", reason
    if resolution.boundary_types or inputs.boundary_types is not None:
        source = "heavier than type 1" if inputs.boundary_types is None else "setting boundary_types"
        yield "boundary types", ",".join(map(str, resolution.boundary_types)) or "none", source
    for coarse in resolution.coarse:
        yield f"coarse {coarse.name}", f"given type {coarse.new_type}", f"from {coarse.least_mass:.3g} Msun/h"
    if resolution.volume and resolution.volume < (survey.simulation.box_size or 0) ** 3:
        yield "resolved volume", f"{resolution.volume:.4g} (Mpc/h)^3", "the fine particles"


def describe_simulation(survey: Survey, simulation: Simulation) -> Iterator[Row]:
    facts = survey.facts

    def source(name: str) -> str:
        return facts.sources.get(name, "assumed")

    def by_type(values: Sequence[float | None], unit: str, otherwise: str) -> str:
        texts = {k: f"{values[k]:.6g} {unit}" if values[k] else otherwise for k in survey.layout.present}
        if len(distinct := set(texts.values())) == 1:
            return distinct.pop()
        return ", ".join(f"type {kind}: {text}" for kind, text in texts.items())

    yield "expansion", "cosmological" if simulation.expanding else "none", source("expanding")
    if simulation.box_size:
        yield "box", f"{simulation.box_size:g} Mpc/h, periodic", source("box_size")
    else:
        yield "box", "not periodic", source("periodic")
    for name, symbol in _COSMOLOGY.items():
        if (value := getattr(simulation, name)) is not None:
            is_used = getattr(facts, name) == value
            yield symbol, f"{value:g}", source(name) if is_used else "the run has no use for one"
    if (facts.w0, facts.wa) != (-1, 0):
        yield "dark energy", f"w0 = {facts.w0:g}, wa = {facts.wa:g}", facts.sources.get("w0") or source("wa")
    if facts.hubble:
        yield "H(z)", "as the files give it", source("hubble")
    for quantity in EXAMPLES:
        name = f"{quantity}_unit"
        yield f"{quantity} unit", getattr(facts, name).describe(quantity), source(name)
    masses = by_type(simulation.particle_masses, "Msun/h", "individual")
    yield "particle mass", masses, "the mass table, else the particles"
    yield "softening", by_type(simulation.softening_comoving, "Mpc/h", "none"), source("softening")
    if any(caps := simulation.softening_max_physical):
        yield "max physical softening", by_type(caps, "Mpc/h", "none"), source("max_physical_softening")

"""Settings of the engine. A catalogue can only be continued with the values it was begun with."""

from dataclasses import dataclass, field
from typing import Any, Literal


def setting(default: Any, doc: str, low: float | None = None, high: float | None = None) -> Any:
    """A dataclass field with its line of the manual and its inclusive bounds."""
    return field(default=default, metadata={"doc": doc, "low": low, "high": high})


@dataclass(frozen=True)
class Physics:
    core_fraction: float = setting(
        0.25, "CoreFrac0: sets when sources shrink, and the size of the paper's core", 0.001, 1
    )
    mass_precision: float = setting(0.995, "Unbinding stops when an iteration keeps this share", 0.5, 1)
    min_bound: int = setting(20, "NBoundMin: the fewest particles in a subhalo", 2)
    min_source: int = setting(20, "NSrcMin: the fewest particles in a fragment of a split source", 1)
    min_core: int = setting(20, "The fewest particles that set a frame", 1)
    frame: Literal["gradual", "core", "centre_of_mass", "centre_of_potential", "minimum_potential"] = setting(
        "gradual",
        "Shed the least bound first, following the centre of mass of the rest; or, as in the paper, "
        "shed all that is unbound in the named frame",
    )
    source_update: Literal["adaptive", "none", "immediate"] = setting(
        "adaptive", "When a satellite's source shrinks: by the CoreFrac0 rule, never, or every snapshot"
    )
    satellite_accretion: bool = setting(True, "A satellite may bind what its sat-of-sats lose")
    local_accretion: bool = setting(
        False, "Diagnostic: a satellite may also bind its host's particles within two virial radii"
    )
    host_choice: Literal["vote", "largest_fragment"] = setting(
        "vote", "A source goes where its most bound particles vote, or where most of it lies"
    )
    splinters: Literal["centrals", "all"] = setting(
        "centrals", "A fragment starts a track only in a host that has none, or in any host"
    )
    central_choice: Literal["heaviest_progenitor", "heaviest_remnant"] = setting(
        "heaviest_progenitor",
        "The group goes to the heaviest progenitor, or to the heaviest once unbound",
    )
    sinking: bool = setting(True, "Merge subhaloes whose tracers coincide in phase space")
    descendants: Literal["core", "majority"] = setting(
        "core", "A disrupted subhalo joins what binds its voters, or what binds most of its particles"
    )
    orphans: bool = setting(
        True, "Follow a particle of each disrupted track, while a galaxy model can use it"
    )
    revival: bool = setting(
        True, "A disrupted track resumes when its source binds again, or its voters turn up in a newborn"
    )
    phase_space_search: bool = setting(
        True, "Search for satellites in each host that has no history within a dynamical time"
    )
    tracer_types: tuple[int, ...] = setting(
        (1, 2, 3, 4, 5), "Collisionless particle types, which choose hosts and mark centres", 0, 255
    )
    thermal_energy: bool = setting(True, "Count the thermal energy of gas when unbinding")


PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    "paper": {
        "frame": "core",
        "host_choice": "largest_fragment",
        "splinters": "all",
        "central_choice": "heaviest_remnant",
        "sinking": False,
        "descendants": "majority",
        "orphans": False,
        "revival": False,
        "phase_space_search": False,
    },
}

"""Settings of the readers: where groups come from, and what a run's files do not say."""

from dataclasses import dataclass
from typing import Literal

from hbt_db.errors import HbtError
from hbt_db.settings.physics import setting
from hbt_db.settings.units import parse_unit


@dataclass(frozen=True)
class InputSettings:
    """None leaves a value to the files; anything else overrides them."""

    groups: Literal["auto", "files", "fof"] = setting(
        "auto", "The run's own groups (files), friends-of-friends (fof), or its own if it has any (auto)"
    )
    linking_length: float = setting(0.2, "FoF linking length b, in mean dark-matter separations", 0.001, 1)
    min_group_size: int = setting(20, "The fewest particles, of all types, in a FoF group", 1)
    mean_separation: float | None = setting(
        None, "Mean dark-matter separation for FoF, comoving, in the files' length unit", 1e-30
    )
    snapshot_base: str | None = setting(None, "What snapshot names start with, if a folder has several runs")
    group_folder: str | None = setting(None, "Where the group catalogues are, if not beside the snapshots")
    length_unit: str | None = setting(None, "The files' length unit, such as kpc/h or Mpc")
    mass_unit: str | None = setting(None, "The files' mass unit, such as 1e10 Msun/h")
    velocity_unit: str | None = setting(None, "The files' velocity unit, such as km/s")
    softening: tuple[float, ...] | None = setting(
        None, "Comoving Plummer-equivalent softening in the files' length unit: one, or one per type", 0
    )
    max_physical_softening: tuple[float, ...] | None = setting(
        None, "The cap on the physical softening, given the same way", 0
    )
    expanding: bool | None = setting(None, "Whether the run is cosmological, with a scale factor for time")
    periodic: bool | None = setting(None, "Whether the box wraps around")
    omega_m: float | None = setting(None, "Matter density today", 1e-6, 10)
    omega_lambda: float | None = setting(None, "Density of the cosmological constant today", -10, 10)
    omega_baryon: float | None = setting(None, "Baryon density today", 0, 10)
    hubble_param: float | None = setting(None, "h, that is H0 / (100 km/s/Mpc)", 0.01, 10)
    w0: float | None = setting(None, "Dark energy has w(a) = w0 + wa (1 - a); -1 for a constant", -3, -0.1)
    wa: float | None = setting(None, "See w0; 0 for a constant", -5, 3)
    ignore_types: tuple[int, ...] | None = setting(
        None, "Particle types to leave out; by default neutrinos. Tracers are always left out", 0, 255
    )
    boundary_types: tuple[int, ...] | None = setting(
        None, "The types that are a zoom's low-resolution particles; by default the heavy ones", 0, 255
    )
    # Not a setting of its own: `Settings` copies it from the physics.
    read_thermal_energies: bool = False

    def __post_init__(self) -> None:
        for quantity in ("length", "mass", "velocity"):
            if (text := getattr(self, f"{quantity}_unit")) is not None:
                parse_unit(quantity, text)
        if self.softening is not None and not any(self.softening):
            raise HbtError("softening: must be above 0.\nGive the value that the simulation used.")

"""RAMSES outputs. Each process's files are a part, whose gas is the leaf cells of its mesh."""

import re
from collections.abc import Callable
from functools import cache, cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from hbt_db.errors import HbtError
from hbt_db.model.constants import BLACK_HOLES, DARK_MATTER, GAS, MPC_IN_CM, MSUN_IN_G, STARS
from hbt_db.model.cosmology import Cosmology, critical_density
from hbt_db.model.simulation import MIN_TYPES
from hbt_db.settings.units import Unit
from hbt_db.snapshots.facts import Fact, Facts
from hbt_db.snapshots.files import RAMSES_PART
from hbt_db.snapshots.formats.ramses_files import POSITIONS, VELOCITIES, Mesh, ParticleFile
from hbt_db.snapshots.parts import Column, Computed, Contents, Field, Part, Recipe, damaged, read_text
from hbt_db.snapshots.records import BinaryFile

_NUMBER = re.compile(r"^(\w+)\s*=\s*([-+.\dE]+)\s*$", re.MULTILINE | re.IGNORECASE)
_PROPER_TIME = re.compile(r"^[^!\n]*\b(use_proper_time|rt_star)\s*=\s*\.?t", re.MULTILINE | re.IGNORECASE)
_NEEDED = ("ncpu", "ndim", "boxlen", "time", "aexp", "H0", "omega_m", "omega_l", "unit_l", "unit_d", "unit_t")
_SINK_VECTORS = {"positions": ("x", "y", "z"), "velocities": ("vx", "vy", "vz")}
_FAMILY_SHIFT = 36  # stars and sinks are each numbered from 1
Array = NDArray[Any]


class RamsesPart(Part):
    format = "RAMSES"
    file: BinaryFile
    RECIPES: ClassVar = {
        "temperature": (Recipe("thermal_energy", "energy"),),
        "metallicity": (Recipe("metallicity"),),
        "formation_time": (Recipe("birth_clock", "clock"),),
        "initial_mass": (Recipe("initial_mass", "mass"), Recipe("birth_mass", "mass")),
        "black_hole_mass": (Recipe("black_hole", "mass"),),
    }

    @classmethod
    def recognises(cls, file: object) -> bool:
        return isinstance(file, BinaryFile) and RAMSES_PART.fullmatch(file.path.name) is not None

    def __init__(self, file: BinaryFile) -> None:
        super().__init__(file)
        self._number, process = re.findall(r"\d+", self.path.name)
        self._process = int(process) - 1
        # Large runs put the files of every few processes in a folder, and the texts in the first of those.
        folder = self.path.parent
        self._folder = folder.with_name("group_00001") if folder.name.startswith("group_") else folder
        self._info_path = self._folder / f"info_{self._number}.txt"
        self._info = {name: float(value) for name, value in _NUMBER.findall(read_text(self._info_path))}
        if lacking := [name for name in _NEEDED if name not in self._info]:
            raise damaged(self._info_path, f"does not state {', '.join(lacking)}")
        if self._info["ndim"] != 3:
            raise HbtError(f"{self._info_path}: the run is not three-dimensional.\nGive one that is.")
        self._expands = self._info["H0"] > 1  # it is 1 otherwise
        self._particles = ParticleFile(file, self._folder)

    @cached_property
    def _mesh(self) -> Mesh | None:
        if not (self._folder / f"hydro_{self._number}.out00001").exists():
            return None
        amr, hydro = (self.path.with_name(self.path.name.replace("part", name)) for name in ("amr", "hydro"))
        return Mesh(amr, hydro, self._process, self._folder)

    @cached_property
    def _sinks(self) -> dict[str, Array]:
        """The columns of their table, which all belongs to the first part. Empty if there is none to read."""
        path = self._folder / f"sink_{self._number}.csv"
        heading, *lines = read_text(path).splitlines() or [""] if path.exists() else [""]
        if self._process or "msink" not in heading:
            return {}
        names = heading.strip(" #").split(",")
        try:
            rows = np.array([line.split(",") for line in lines if "#" not in line], float)
            return dict(zip(names, rows.reshape(-1, len(names)).T, strict=True))
        except ValueError:
            raise damaged(path, "is not a whole table of sinks") from None

    def _count(self, kind: int) -> int:
        if kind == GAS:
            return self._mesh.count if self._mesh else 0
        if kind == BLACK_HOLES and not self._process:
            return max(self._particles.n_sinks, len(self._sinks.get("id", ())))
        return int(self._particles.masks[kind].sum()) if kind in (DARK_MATTER, STARS) else 0

    def contents(self) -> Contents:
        counts, zeros = tuple(map(self._count, range(MIN_TYPES))), (0,) * MIN_TYPES
        time = self._info["aexp" if self._expands else "time"]
        return Contents(counts, zeros, zeros, int(self._info["ncpu"]), time)

    def _stated(self, name: str) -> Fact[float]:
        """The cosmology comes from initial conditions in single precision."""
        return Fact(round(self._info.get(name, 0), 6), f"{name} in {self._info_path.name}")

    def facts(self) -> Facts:
        info, source = self._info, self._info_path.name
        facts = Facts(expanding=Fact(self._expands, f"H0 in {source}"), gas_is_mesh=True)
        if "levelmax" in info:
            facts.advice = (
                "A mesh has no softening. Give the side of its finest cells: "
                f"{info['boxlen'] / 2 ** info['levelmax']:.4g} if it reaches levelmax = {info['levelmax']:g}."
            )
        speed = info["unit_l"] / info["unit_t"] / 1e5
        length, mass = info["unit_l"] / MPC_IN_CM, info["unit_d"] * info["unit_l"] ** 3 / MSUN_IN_G
        if self._expands:
            # The constants in these units are rough and have changed, but they cancel in the unit of speed.
            length = float(f"{speed * info['aexp'] / 100:.6g}")
            facts.omega_m, facts.omega_lambda = self._stated("omega_m"), self._stated("omega_l")
            facts.omega_baryon = self._stated("omega_b")
            facts.hubble_param = Fact(round(info["H0"] / 100, 6), f"H0 in {source}")
            facts.box_size = Fact(info["boxlen"], f"unit_l and unit_t in {source}")
            facts.velocity_exponent, facts.energy_exponent = -1, -2
            speed, mass = 100 * length, facts.omega_m.value * critical_density(100) * length**3
        facts.length_unit = Fact(Unit(length, self._expands), source)
        facts.mass_unit = Fact(Unit(mass, self._expands), source)
        facts.velocity_unit = Fact(Unit(speed, per_h=False), source)
        return facts

    def has(self, kind: int, name: Field) -> bool:
        if name == "thermal_energies":
            return "thermal_energy" in self.stored_names(kind)
        return name in ("ids", "positions", "velocities", "masses")

    def column(self, kind: int, name: Field) -> Column:
        if name == "thermal_energies":
            return self.stored(kind, "thermal_energy")
        if kind == BLACK_HOLES and len(self._sinks.get("id", ())) < self._count(kind):
            raise HbtError(
                f"{self._folder}: has sinks, but no whole sink_{self._number}.csv that names its columns.\n"
                "Copy that file there, or leave the sinks out with --set ignore_types=5."
            )
        of_kind = (
            self._of_cells if kind == GAS else self._of_sinks if kind == BLACK_HOLES else self._of_particles
        )
        return self._loaded(kind, name, lambda: of_kind(kind, name))

    def _loaded(self, kind: int, name: str, load: Callable[[], Array]) -> Column:
        """A part is small, so a column is read whole, once that any of it is wanted."""
        whole = cache(load)
        dtype = np.dtype(np.int64 if name in ("ids", "identity") else np.float64)
        shape = (self._count(kind), 3) if name in _SINK_VECTORS else (self._count(kind),)
        return Computed(name, dtype, shape, lambda start, stop: whole()[start:stop], max(shape[0], 1))

    def _of_cells(self, kind: int, name: Field) -> Array:
        assert self._mesh
        if name == "ids":  # cells do not last, so no other output has these
            return (
                2**62
                + (int(self._number) % 2**14 << 48)
                + (self._process << 28)
                + np.arange(self._mesh.count)
            )
        if name == "masses":
            return self._mesh.values("density") * (self._mesh.sides() * self._info["boxlen"]) ** 3
        if name == "positions":
            return self._mesh.positions() * self._info["boxlen"]
        return np.column_stack([self._mesh.values(each) for each in VELOCITIES])

    def _of_sinks(self, kind: int, name: Field) -> Array:
        if name == "ids":
            return self._sinks["id"].astype(np.int64) + (kind << _FAMILY_SHIFT)
        if name == "masses":
            return self._sinks["msink"]
        return np.column_stack([self._sinks[each] for each in _SINK_VECTORS[name]])

    def _of_particles(self, kind: int, name: Field) -> Array:
        if name == "ids":
            return np.abs(self._stored(kind, "identity"), dtype=np.int64) + (
                (kind == STARS) * kind << _FAMILY_SHIFT
            )
        if name == "masses":
            return self._stored(kind, "mass")
        return np.column_stack(
            [self._stored(kind, each) for each in (POSITIONS if name == "positions" else VELOCITIES)]
        )

    def stored_names(self, kind: int) -> list[str]:
        """With three that are derived: thermal_energy, birth_clock and black_hole."""
        if kind == GAS:
            names = self._mesh.names if self._mesh else []
            return names + ["thermal_energy"] * ("pressure" in names)
        if kind == BLACK_HOLES:
            return [*self._sinks, "black_hole"] if self._sinks else []
        return [*self._particles.arrays, *["birth_clock"] * ("birth_time" in self._particles.arrays)]

    def stored(self, kind: int, name: str) -> Column:
        return self._loaded(kind, name, lambda: self._stored(kind, name))

    def _stored(self, kind: int, name: str) -> Array:
        if name == "birth_clock":
            return self._birth_clock(self._stored(kind, "birth_time"))
        if name == "black_hole":  # mbh is 0 unless the run keeps a hole apart from the gas in its sink
            holes = self._sinks.get("mbh", 0)
            return np.where(holes > 0, holes, self._sinks["msink"])
        if kind == GAS and self._mesh:
            if name == "thermal_energy":
                return self._mesh.values("pressure") / self._mesh.values("density") / (self._mesh.gamma - 1)
            return self._mesh.values(name)
        return (
            self._sinks[name]
            if kind == BLACK_HOLES
            else self._particles.values(name)[self._particles.masks[kind]]
        )

    def _birth_clock(self, births: Array) -> Array:
        """Scale factors, from times that are 0 today and in units of 1/H0: proper, or running as dt/a²."""
        if not self._expands:
            return births
        now = self._info["aexp"]
        cosmology = Cosmology(self._info["omega_m"], self._info["omega_l"], 1.0)
        log_a = np.linspace(np.log(1e-3), np.log(max(now, 1)), 4096)
        a = np.exp(log_a)

        def clock(power: int) -> Array:
            rates = 100 / cosmology.hubble(a) / a**power
            elapsed = np.append(0, np.cumsum((rates[1:] + rates[:-1]) / 2 * np.diff(log_a)))
            return elapsed - np.interp(0, log_a, elapsed)

        namelist = self._folder / "namelist.txt"
        is_proper = namelist.exists() and _PROPER_TIME.search(read_text(namelist))
        if not is_proper:  # it must be if stars would otherwise be born in the future
            is_proper = np.interp(births.max(initial=-np.inf), clock(2), a) > 1.01 * now
        return np.interp(births, clock(0 if is_proper else 2), a)

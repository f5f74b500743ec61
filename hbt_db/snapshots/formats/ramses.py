"""RAMSES outputs. Each process's files are a part, whose gas is the leaf cells of its mesh."""

import re
from functools import cache, cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from hbt_db.errors import HbtError
from hbt_db.model.constants import BLACK_HOLES, DARK_MATTER, GAS, MPC_IN_CM, MSUN_IN_G, STARS
from hbt_db.model.cosmology import Cosmology, critical_density
from hbt_db.model.simulation import MIN_TYPES
from hbt_db.settings.units import Unit
from hbt_db.snapshots.facts import Facts
from hbt_db.snapshots.files import RAMSES_PART
from hbt_db.snapshots.formats.ramses_files import Mesh, ParticleFile
from hbt_db.snapshots.parts import Column, Contents, Part, damaged, read_text
from hbt_db.snapshots.records import BinaryFile

_NUMBER = re.compile(r"^(\w+)\s*=\s*([-+.\dE]+)\s*$", re.MULTILINE | re.IGNORECASE)
_PROPER_TIME = re.compile(r"^[^!\n]*\b(use_proper_time|rt_star)\s*=\s*\.?t", re.MULTILINE | re.IGNORECASE)
_NEEDED = ("ncpu", "ndim", "boxlen", "time", "aexp", "H0", "omega_m", "omega_l", "unit_l", "unit_d", "unit_t")
_SEED_SHARE = 1e-6  # of a sink's mass, below which its mbh is only the trace that every sink is born with
_FAMILY_SHIFT = 36  # stars and sinks are each numbered from 1
Array = NDArray[Any]


class RamsesPart(Part):
    file: BinaryFile
    DATASETS: ClassVar = {
        "ids": ("unique_id",),
        "positions": ("position",),
        "velocities": ("velocity",),
        "masses": ("mass",),
        "thermal_energies": ("thermal_energy",),
        "metallicity": ("metallicity",),
        "formation_time": ("birth_clock",),
        "initial_mass": ("initial_mass", "birth_mass"),
        "black_hole_mass": ("black_hole",),
    }

    @classmethod
    def recognises(cls, file: object) -> bool:
        return isinstance(file, BinaryFile) and RAMSES_PART.fullmatch(file.path.name) is not None

    def __init__(self, path: Path, file: BinaryFile) -> None:
        super().__init__(path, file)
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

    def facts(self) -> Facts:
        info, source = self._info, self._info_path.name
        facts = Facts("RAMSES", gas_is_mesh=True)
        facts.note(f"H0 in {source}", expanding=self._expands)
        if "levelmax" in info:
            facts.advice.append(
                "A mesh has no softening. Give the side of its finest cells: "
                f"{info['boxlen'] / 2 ** info['levelmax']:.4g} if it reaches levelmax = {info['levelmax']:g}."
            )
        speed = info["unit_l"] / info["unit_t"] / 1e5
        length, mass = info["unit_l"] / MPC_IN_CM, info["unit_d"] * info["unit_l"] ** 3 / MSUN_IN_G
        if self._expands:
            # The cosmology comes from initial conditions in single precision.
            matter, constant, baryons = (round(info.get(f"omega_{each}", 0), 6) for each in "mlb")
            facts.note(source, omega_m=matter, omega_lambda=constant, omega_baryon=baryons)
            facts.note(source, hubble_param=round(info["H0"] / 100, 6), box_size=info["boxlen"])
            # The constants in these units are rough and have changed, but they cancel in the unit of speed.
            length = float(f"{speed * info['aexp'] / 100:.6g}")
            speed, mass = 100 * length, matter * critical_density(100) * length**3
            facts.velocity_exponent, facts.energy_exponent = -1, -2
        facts.note(source, length_unit=Unit(length, self._expands), mass_unit=Unit(mass, self._expands))
        facts.note(source, velocity_unit=Unit(speed, per_h=False))
        return facts

    def stored_names(self, kind: int) -> list[str]:
        """With those that are derived from them."""
        derived = ["unique_id", "position", "velocity", "mass"]
        if kind == GAS:
            names = self._mesh.names if self._mesh else []
            return [*names, *derived, *["thermal_energy"] * ("pressure" in names)]
        if kind == BLACK_HOLES:
            return [*self._sinks, *derived, "black_hole"]
        names = list(self._particles.arrays)
        return [*names, *derived, *["birth_clock"] * ("birth_time" in names)]

    def stored(self, kind: int, name: str) -> Column:
        """A part is small, so a column is read whole, once that any of it is wanted."""
        count = self._count(kind)
        if kind == BLACK_HOLES and len(self._sinks.get("id", ())) < count:
            raise HbtError(
                f"{self._folder}: has sinks, but no whole sink_{self._number}.csv that names its columns.\n"
                "Copy that file there, or leave the sinks out with --set ignore_types=5."
            )
        whole = cache(lambda: self._values(kind, name))
        dtype = np.dtype(np.int64 if name in ("unique_id", "identity") else np.float64)
        shape = (count, 3) if name in ("position", "velocity") else (count,)
        return Column(name, dtype, shape, lambda out, rows: np.copyto(out, whole()[rows]), max(count, 1))

    def _values(self, kind: int, name: str) -> Array:
        if kind == GAS and self._mesh:
            return self._of_cells(self._mesh, name)
        return self._of_sinks(name) if kind == BLACK_HOLES else self._of_particles(kind, name)

    def _of_cells(self, mesh: Mesh, name: str) -> Array:
        match name:
            case "unique_id":  # cells do not last, so no other output has these
                first = 2**62 + (int(self._number) % 2**14 << 48) + (self._process << 28)
                return first + np.arange(mesh.count)
            case "position":
                return mesh.positions() * self._info["boxlen"]
            case "velocity":
                return np.column_stack([mesh.values(f"velocity_{axis}") for axis in "xyz"])
            case "mass":
                return mesh.values("density") * (mesh.sides() * self._info["boxlen"]) ** 3
            case "thermal_energy":  # in cold, fast flows, the pressure that is written may fall below 0
                return mesh.values("pressure").clip(min=0) / mesh.values("density") / (mesh.gamma - 1)
        return mesh.values(name)

    def _of_sinks(self, name: str) -> Array:
        sinks = self._sinks
        match name:
            case "unique_id":
                return sinks["id"].astype(np.int64) + (BLACK_HOLES << _FAMILY_SHIFT)
            case "position" | "velocity":
                return np.column_stack([sinks[axis if name == "position" else f"v{axis}"] for axis in "xyz"])
            case "black_hole":  # mbh grows only if the run keeps a hole apart from the gas in its sink
                holes = sinks.get("mbh", 0)
                return np.where(holes > _SEED_SHARE * sinks["msink"], holes, sinks["msink"])
        return sinks["msink" if name == "mass" else name]

    def _of_particles(self, kind: int, name: str) -> Array:
        match name:
            case "unique_id":
                ids = np.abs(self._of_particles(kind, "identity"), dtype=np.int64)
                return ids + (STARS << _FAMILY_SHIFT if kind == STARS else 0)
            case "position" | "velocity":
                return np.column_stack([self._of_particles(kind, f"{name}_{axis}") for axis in "xyz"])
            case "birth_clock":
                return self._birth_clock(self._of_particles(kind, "birth_time"))
        return self._particles.values(name)[self._particles.masks[kind]]

    def _birth_clock(self, births: Array) -> Array:
        """Scale factors, from times that are 0 today and in units of 1/H0: proper, or running as dt/a²."""
        if not self._expands:
            return births
        now = self._info["aexp"]
        log_a = np.linspace(np.log(1e-3), np.log(max(now, 1)), 4096)
        a = np.exp(log_a)
        hubble = Cosmology(self._info["omega_m"], self._info["omega_l"], 1.0).hubble(a) / 100

        def clock(power: int) -> Array:
            rates = 1 / hubble / a**power
            elapsed = np.append(0, np.cumsum((rates[1:] + rates[:-1]) / 2 * np.diff(log_a)))
            return elapsed - np.interp(0, log_a, elapsed)

        namelist = self._folder / "namelist.txt"
        is_proper = namelist.exists() and _PROPER_TIME.search(read_text(namelist))
        if not is_proper:  # it must be if stars would otherwise be born in the future
            is_proper = np.interp(births.max(initial=-np.inf), clock(2), a) > 1.01 * now
        return np.interp(births, clock(0 if is_proper else 2), a)

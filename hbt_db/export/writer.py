"""What the writers of all tree formats have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np
from duckdb import DuckDBPyConnection

from hbt_db.errors import HbtError
from hbt_db.export.forests import Array, Forests, Rows
from hbt_db.export.plan import Part
from hbt_db.export.run import Run
from hbt_db.export.summary import ExportSummary

TREE_NAME = "trees"


@dataclass(frozen=True)
class Job:
    catalogue: Path
    run: Run
    parts: list[Part]
    nodes_by_step: Array
    draft: Path  # where files are written; summary.folder is where they end up
    track_ids: bool
    summary: ExportSummary


class TreeWriter(ABC):
    pattern: ClassVar[str] = TREE_NAME + ".{}.hdf5"
    has_particle_ids: ClassVar[bool] = False  # whether it has a field that --track-ids can fill
    has_single_positions: ClassVar[bool] = True

    def __init__(self, job: Job) -> None:
        self.job = job
        self.run = job.run

    def prepare(self, connection: DuckDBPyConnection) -> dict[str, list[str]]:
        """Make tables of further columns by snapshot and track_id, and name them. -1 stands for no row."""
        return {}

    def tree_files(self) -> list[str]:
        return [self.pattern.format(part.number) for part in self.job.parts]

    def index_files(self) -> list[str]:
        """Files that grow with the trees, besides one for each part."""
        return []

    @abstractmethod
    def companions(self) -> dict[str, str]:
        """The name and text of each small file that the model needs to start."""

    @abstractmethod
    def write_part(self, path: Path, part: Part, batches: Iterator[Forests]) -> None: ...

    def node_ids(self, forests: Forests, rows: Rows) -> Rows:
        """IDs that are unique in the export and, as ytree needs of text files, all of one width."""
        return np.where(rows >= 0, rows + forests.first_node + 10 ** len(str(self.job.summary.nodes)), -1)

    def single_positions(self, forests: Forests, units_per_mpc: float = 1) -> Array:
        """Positions in single precision, which must not round up to the side of the box, in any unit."""
        inside = np.float32(self.run.box_size * units_per_mpc * (1 - 2e-7))
        return np.minimum((forests.vector("") * units_per_mpc).astype(np.float32), inside)

    def physical(self, forests: Forests, radius: str) -> Array:
        return forests[radius] * self.run.scale_factors[forests["step"]]

    def fit(self, name: str, values: Array | int, kind: str, remedy: str = "") -> Array:
        """The values in the format's type, unless that would change more than their precision."""
        values, dtype = np.asarray(values), np.dtype(kind)
        if dtype.kind == "f":
            misfit = ~(np.abs(values) <= np.finfo(dtype).max)  # catches NaN too
        else:
            misfit = (values < np.iinfo(dtype).min) | (values > np.iinfo(dtype).max)
        if np.any(misfit):
            raise HbtError(
                f"{self.job.catalogue}: {values[misfit].flat[0]} does not fit {name}, "
                f"which {self.job.summary.format} stores as {dtype.name}.\n"
                + (remedy or "Choose another format; parquet keeps every value.")
            )
        return values.astype(dtype, order="C", copy=False)

    def fit_all(self, fields: dict[str, tuple[str, Array]]) -> dict[str, Array]:
        return {name: self.fit(name, values, dtype) for name, (dtype, values) in fields.items()}

    def folder_for(self, model: str, forbidden: str) -> str:
        """The export's folder as a parameter file can name it."""
        folder = str(self.job.summary.folder.resolve())
        if folder.isprintable() and not set(folder) & set(forbidden):
            return folder
        self.job.summary.notes.append(
            f"{model} cannot read this folder's path from a parameter file, so run it inside the folder."
        )
        return "."

"""The Python API, which mirrors the command line. Each method imports what it needs when it is called."""

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from duckdb import DuckDBPyConnection

from hbt_db.catalogue.connection import PathLike, reading, stored_format
from hbt_db.catalogue.query.files import load_query, query_names
from hbt_db.catalogue.query.result import Result
from hbt_db.catalogue.query.running import SqlParameters, run_query, run_sql

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from numpy.typing import NDArray

    from hbt_db.analysis.explorer import Explorer
    from hbt_db.export import ExportSummary
    from hbt_db.model.snapshot import Snapshot

Snapshots = str | int | Iterable[int] | None


class Catalogue:
    """A catalogue file. It is opened for each call and closed after it, so no lock is held in between."""

    def __init__(self, path: PathLike) -> None:
        stored_format(path)  # an older format passes, so that it can be migrated
        self.path = Path(path).expanduser().absolute()

    def sql(self, statement: str, parameters: SqlParameters = None) -> Result:
        """Run DuckDB SQL, read-only. `parameters` is a list for `?`, or a dict for `$name`."""
        return run_sql(self.path, statement, parameters)

    def query(self, name: str, /, **parameters: Any) -> Result:
        """Run a named query. Wherever it takes a `snapshot`, a `redshift` may stand for it."""
        return run_query(self.path, name, **parameters)

    @staticmethod
    def queries() -> dict[str, str]:
        """The name of each query, and the question it answers."""
        return {name: load_query(name).question for name in query_names()}

    def connect(self) -> AbstractContextManager[DuckDBPyConnection]:
        """A read-only DuckDB connection for a `with` block: for many queries, or to stream a large result."""
        return reading(self.path)

    def info(self) -> dict[str, Any]:
        """The simulation, snapshots, imported finders, row counts and commands."""
        from hbt_db.catalogue.summary import summarise

        return summarise(self.path)

    def check(self) -> list[str]:
        """What is wrong with the keys, references and invariants; an empty list if nothing is."""
        from hbt_db.catalogue.checks import find_problems

        return find_problems(self.path)

    def migrate(self) -> bool:
        """Bring the file up to this release; False if it already was."""
        from hbt_db.catalogue.schema.migration import migrate

        return migrate(self.path)

    def particles(
        self,
        snapshot: int | None = None,
        *,
        track_id: int | None = None,
        ids: Iterable[int] | None = None,
        members_at: int | None = None,
        run: PathLike | None = None,
    ) -> "dict[str, NDArray[Any]]":
        """Positions, velocities and present owners of a subhalo's members, or of any IDs, from the run.

        With `members_at`, the members are those of that snapshot, seen in `snapshot`.
        """
        from hbt_db.analysis.particles import particles

        return particles(self.path, snapshot, track_id=track_id, ids=ids, members_at=members_at, run=run)

    def import_finder(
        self, path: PathLike, *, finder: str, label: str | None = None, snapshots: Snapshots = None
    ) -> str:
        """Store another finder's subhaloes (subfind, hbt-plus or hbt-db), and return their label."""
        from hbt_db.analysis.importing import import_finder

        return import_finder(self.path, path, finder=finder, label=label, snapshots=snapshots)

    def match(self, label: str | None = None, *, snapshots: Snapshots = None) -> list[int]:
        """Match our subhaloes with an imported finder's into `matches`, and return the snapshots done."""
        from hbt_db.analysis.matching import match

        return match(self.path, label, snapshots=snapshots)

    def measure(self, *, snapshots: Snapshots = None, run: PathLike | None = None) -> list[int]:
        """Fill `sizes` and `profiles` from the run's particles, and return the snapshots done."""
        from hbt_db.analysis.measuring.running import measure

        return measure(self.path, snapshots=snapshots, run=run)

    def plot(self, kind: str, *, ax: "Axes | None" = None, **parameters: Any) -> "Axes":
        """Draw one of the standard plots, on new axes unless some are given."""
        from hbt_db.analysis.plots import plot

        return plot(self.path, kind, ax=ax, **parameters)

    def explore(self, track_id: int | None = None, *, colour: str | None = None) -> "Explorer":
        """Explore a merger tree interactively, in JupyterLab or as one HTML file.

        Args:
            track_id: The track whose tree is shown first; by default the heaviest halo's.
            colour: The column to colour by at first, such as "v_max" or a property of your own.

        Returns:
            An explorer, which JupyterLab shows below the cell. Its `save("tree.html")` writes the file.
        """
        from hbt_db.analysis.explorer import explore

        return explore(self.path, track_id, colour=colour)

    def export(self, format: str, output: PathLike, **options: Any) -> "ExportSummary":
        """Write the merger trees for a galaxy model, or the tables as Parquet, into a folder."""
        from hbt_db.export import export

        return export(self.path, format, output, **options)

    def close(self) -> None:
        """Nothing is held open; this is for code that expects to close what it opens."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        self.close()

    def __fspath__(self) -> str:
        return os.fspath(self.path)

    def __repr__(self) -> str:
        return f"Catalogue({str(self.path)!r})"


def open(path: PathLike) -> Catalogue:
    """The catalogue in an existing file."""
    return Catalogue(path)


def trace(
    run: "PathLike | Sequence[Snapshot]",
    output: PathLike,
    *,
    snapshots: Snapshots = None,
    preset: str | None = None,
    config: PathLike | None = None,
    settings: Mapping[str, Any] | Iterable[str] | None = None,
    threads: int | None = None,
    scheduler: str | None = None,
    workers: int | None = None,
    client: Any = None,
    progress: bool = False,
) -> Catalogue:
    """Trace a simulation's folder, or snapshots in memory, into a catalogue; or continue one.

    `snapshots` is "FIRST:LAST[:STEP]" or numbers. `settings` override the file `config`, which overrides the
    `preset`. To run on Dask, give a `scheduler` address, a number of local `workers`, or a `client`.
    """
    from hbt_db.pipeline.trace import trace as trace_run

    return Catalogue(
        trace_run(
            run,
            output,
            snapshots=snapshots,
            preset=preset,
            config=config,
            settings=settings,
            threads=threads,
            scheduler=scheduler,
            workers=workers,
            client=client,
            progress=progress,
        )
    )

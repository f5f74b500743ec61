"""`Catalogue`: all that can be asked of a file, or added to it."""

import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import duckdb

from hbt_db.errors import HbtWarning
from hbt_db.query.files import load_query, query_names
from hbt_db.query.statements import SqlParameters, callers_tables, plain, querying
from hbt_db.store.choosing import Selection
from hbt_db.store.connection import PathLike, migrate, stored_format
from hbt_db.store.labels import label
from hbt_db.view.browsing import CompletingProperty, Tables
from hbt_db.view.menus import plot_choices, query_choices, with_menu

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from numpy.typing import NDArray
    from sqlalchemy.orm import Session

    from hbt_db.export import ExportSummary
    from hbt_db.model.snapshot import Snapshot
    from hbt_db.query.kept_connection import Connection
    from hbt_db.query.objects.classes import Subhalo
    from hbt_db.query.result import Result
    from hbt_db.view.explorer import Explorer


class Catalogue:
    """A catalogue file, from `hbt_db.open` or `hbt_db.trace`.

    It is opened for each call and closed after it, so no lock is held in between. Units are Msun/h, comoving
    Mpc/h, peculiar km/s and Gyr, unless a column's comment says otherwise.

    Attributes:
        path: The file, as an absolute path. The catalogue itself can also be given wherever a path can.
    """

    def __init__(self, path: PathLike) -> None:
        stored_format(path)  # an older format passes, so that it can be migrated
        self.path = Path(path).expanduser().absolute()

    @CompletingProperty
    def tables(self) -> Tables:
        """The tables and views, as attributes that complete on Tab.

        `catalogue.tables.subhaloes` shows each column's type, unit and meaning, and
        `catalogue.tables.subhaloes.m_bound.unit` is one unit.
        """
        return Tables(self.path)

    def sql(self, statement: str, parameters: SqlParameters = None) -> "Result":
        """Run DuckDB SQL, read-only.

        Besides the catalogue's tables, the SQL may name any of your variables that holds a data frame, an
        Arrow table or a `Result`. Where both have the same name, the catalogue's table is meant.

        Args:
            statement: One or more statements. The rows of the last one are returned.
            parameters: A list of values for `?`, or a dict for `$name`. NumPy scalars and arrays are
                accepted; an array becomes a list, as in `WHERE track_id IN ?`.

        Returns:
            The rows, in memory and with their units.
        """
        from hbt_db.query.collecting import collect_sql

        with querying(self.path) as connection:
            result = collect_sql(connection, self.path, statement, parameters, callers_tables(statement))
        if duckdb.extract_statements(statement)[-1].type.name == "CREATE":
            message = "What this SQL created is gone. To keep it, run it on connection = catalogue.connect()."
            warnings.warn(message, HbtWarning, stacklevel=2)
        return result

    @with_menu(query_choices)
    def query(self, name: str, /, **parameters: Any) -> "Result":
        """Run a named query, such as `subhalo_mass_function` or `branch_history`.

        Each is also an attribute that completes on Tab: `help(catalogue.query.branch_history)` explains that
        query's parameters, and `catalogue.query.branch_history(track_id=3)` runs it.

        Args:
            name: One of `queries()`.
            **parameters: The query's own. Wherever it takes a `snapshot`, a `redshift` may stand for it. If
                its rows are subhaloes, `columns=["m_star", "x"]` adds any that are stored or measured.

        Returns:
            The rows, in memory and with their units. The result's `snapshot` is the one that was used.
        """
        from hbt_db.query.collecting import collect_query

        with querying(self.path) as connection:
            return collect_query(connection, self.path, name, parameters)

    @staticmethod
    def queries() -> dict[str, str]:
        """The name of each query, and the question it answers."""
        return {name: load_query(name).question for name in query_names()}

    def subhalo(self, track_id: int, snapshot: int | None = None) -> "Subhalo":
        """One subhalo as an object, from which its tree, its host and its satellites can be walked.

        Args:
            track_id: Its track.
            snapshot: By default, the last in which the track is resolved.

        Returns:
            An `hbt_db.orm.Subhalo`. Its columns are attributes, as are its `descendant`, `progenitors`,
            `main_branch`, `satellites`, `parent`, `host` and `track`. It holds no lock.
        """
        from hbt_db.query.objects.sessions import find_subhalo

        return find_subhalo(self, track_id, snapshot)

    def session(self) -> "Session":
        """A read-only SQLAlchemy session, in which to select the classes of `hbt_db.orm`.

        It has the file open only while a statement runs, so it locks nobody out. It may be used with or
        without a `with` block, and its objects go on working after one.
        """
        from hbt_db.query.objects.sessions import ReadOnlySession

        return ReadOnlySession(self)

    def connect(self) -> "Connection":
        """A read-only connection, which keeps temporary tables and registered data frames.

        `connection = catalogue.connect()` may be kept across a notebook's cells. It has the file open only
        while its `sql` runs, so it locks nobody out.

        `with catalogue.connect() as connection:` gives DuckDB's own connection, for many quick queries or to
        stream a large result. Nothing can write to the catalogue until that block ends.
        """
        from hbt_db.query.kept_connection import Connection

        return Connection(self.path)

    def info(self) -> dict[str, Any]:
        """What the catalogue holds, as `hbt-db info` prints it.

        Returns:
            A dict. `simulation` is that table's row, and `snapshots` and `commands` are lists of rows.
            `finders` lists the snapshots of each imported finder, and `rows` counts each table's. `indexed`
            is False until a trace has ended. `format_version` and `bytes` describe the file.
        """
        from hbt_db.store.summary import summarise

        return summarise(self.path)

    def label(self, **labels: float | str | None) -> dict[str, float | str]:
        """Store the run's name and parameters of your own, as in `label(name="fiducial", sigma8=0.8)`.

        A `Suite` calls the run by that name, and adds each parameter to its rows as a column.

        Args:
            **labels: Numbers or text. None removes one.

        Returns:
            All that the catalogue now holds.
        """
        return label(self.path, labels)

    def check(self) -> list[str]:
        """Read the whole file, and test its keys, references and invariants.

        Returns:
            One description for each kind of fault. The list is empty if the catalogue is sound.
        """
        from hbt_db.store.checks import find_problems

        return find_problems(self.path)

    def rewind(
        self, to: int, *, run: "PathLike | Sequence[Snapshot] | None" = None, progress: bool = False
    ) -> list[int]:
        """Forget the snapshots after one, and what was measured or imported for them, to trace them again.

        This is for a simulation that was restarted and has rewritten its outputs. It is quick if the snapshot
        kept all its particle lists; otherwise the run is traced again up to there, to find the trace's state.

        Args:
            to: The last snapshot to keep.
            run: Where the snapshots are, if they must be traced again and have moved or were in memory.
            progress: Show a progress bar then.

        Returns:
            The snapshots that were forgotten.
        """
        from hbt_db.tracing.rewinding import rewind

        return rewind(self.path, to, run, progress)

    def migrate(self) -> bool:
        """Bring the file's tables, views and macros up to this release, in place.

        An older file can be read without this, and the first command that writes to it migrates it.
        Older releases cannot open it afterwards.

        Returns:
            Whether anything changed.
        """
        return migrate(self.path)

    def particles(
        self,
        snapshot: int | None = None,
        *,
        track_id: int | Iterable[int] | None = None,
        ids: Iterable[int] | None = None,
        members_at: int | None = None,
        run: PathLike | None = None,
        fields: Iterable[str] | None = None,
        host_id: int | None = None,
        centre: Sequence[float] | None = None,
        radius: float | None = None,
        binding_rank: bool = False,
    ) -> "dict[str, NDArray[Any]]":
        """Read particles back from the run: a subhalo's, a host's, a sphere's, those with given IDs, or all.

        Each call goes through the whole snapshot, a slice at a time. For many subhaloes, use `add_property`.

        Args:
            snapshot: Where they are seen; by default the last.
            track_id: One track or several, whose members come in turn, most bound first.
            ids: Particle IDs, which keep their order.
            members_at: Take the tracks' members of this snapshot instead, wherever they now are.
            run: Where the snapshots are, if they have moved or were in memory.
            fields: Further columns: any dataset of the snapshot as it is stored, or `sfr`, `metallicity`,
                `formation_time`, `initial_mass` and `black_hole_mass` in the catalogue's units.
            host_id: All members of this friends-of-friends group.
            centre: The middle of a sphere, in comoving Mpc/h or as a quantity with its own unit.
            radius: Take all particles within this many comoving Mpc/h of `centre`, or of one `track_id`.
            binding_rank: Add each particle's place in its owner's list, from 0 for the most bound.

        Returns:
            Arrays under particle_id, x, y, z, vx, vy, vz, mass, type and track_id, and under each field.
            track_id is the present owner, masked for a particle that is bound to nothing.
        """
        arguments = dict(locals())
        from hbt_db.measure.particles import particles

        return particles(arguments.pop("self").path, **arguments)

    def import_finder(
        self,
        path: PathLike,
        *,
        finder: str | None = None,
        label: str | None = None,
        snapshots: Selection = None,
        replace: bool = False,
    ) -> str:
        """Store another finder's subhaloes and trees beside ours, in the `external_` tables.

        Repeat the call to resume it, or to add the snapshots of an extended trace.

        Args:
            path: The finder's output, or another hbt-db catalogue.
            finder: "subfind", "hbt-plus", "consistent-trees", "sublink" or "hbt-db"; by default recognised.
            label: Its name in this catalogue; by default the finder's, or for a catalogue the file's.
            snapshots: "FIRST:LAST[:STEP]" or numbers; by default all that pair with ours.
            replace: First discard all that the label holds, with what was matched or measured for it.

        Returns:
            The label, which named queries and plots take as `finder`.
        """
        from hbt_db.compare.importing import import_finder

        return import_finder(
            self.path, path, finder=finder, label=label, snapshots=snapshots, replace=replace
        )

    def match(self, label: str | None = None, *, snapshots: Selection = None) -> list[int]:
        """Match our subhaloes with an imported finder's, into the table `matches`.

        Shared particles decide; where a side has no particle lists, positions and velocities do.

        Args:
            label: The imported finder. It may be left out if there is only one.
            snapshots: "FIRST:LAST[:STEP]" or numbers; by default all in which both have particle lists.

        Returns:
            The snapshots that were matched.
        """
        from hbt_db.compare.matching import match

        return match(self.path, label, snapshots=snapshots)

    def measure(
        self,
        *,
        snapshots: Selection = None,
        run: PathLike | None = None,
        only: str | Iterable[str] | None = None,
        again: bool = False,
        properties: PathLike | None = None,
        replace: bool = False,
        threads: int | None = None,
        memory: str | int | None = None,
        scratch: PathLike | None = None,
        scheduler: str | None = None,
        workers: int | None = None,
        client: Any = None,
        progress: bool = False,
    ) -> list[int]:
        """Fill the measured tables in one pass over the run's particles. What is done already is skipped.

        Args:
            snapshots: "FIRST:LAST[:STEP]" or numbers; by default all.
            run: Where the snapshots are, if they have moved or were in memory.
            only: The tables or properties to fill, such as "halo_properties,galaxies"; by default all.
            again: Also redo what is measured already.
            properties: A Python file whose functions give properties of your own.
            replace: Discard stored properties that have their names.
            threads: All cores by default; on Dask, per worker.
            memory: Stay under this, such as "4GB"; by default what the machine or the batch job allows.
            scratch: A folder for what does not fit in memory; by default the catalogue's.
            scheduler: The address of a Dask cluster to run on.
            workers: Run on a local Dask cluster of this many processes.
            client: A Dask client to run on.
            progress: Show a progress bar.

        Returns:
            The snapshots that now have all that was asked for.
        """
        from hbt_db.measure.running import measure
        from hbt_db.measure.user.functions import load_properties
        from hbt_db.parallel.resources import Resources

        return measure(
            self.path,
            snapshots=snapshots,
            run=run,
            only=only,
            again=again,
            properties=() if properties is None else load_properties(Path(properties).expanduser()),
            replace=replace,
            resources=Resources(scheduler, workers, client, threads, memory, scratch),
            progress=progress,
        )

    def add_property(
        self,
        name: str,
        function: Callable[[Any], Any],
        *,
        unit: str | None = None,
        description: str | None = None,
        fields: Iterable[str] | None = None,
        snapshots: Selection = None,
        radius: float | str | None = None,
        where: str | None = None,
        replace: bool = False,
        run: PathLike | None = None,
        threads: int | None = None,
        memory: str | int | None = None,
        scratch: PathLike | None = None,
        scheduler: str | None = None,
        workers: int | None = None,
        client: Any = None,
        progress: bool = False,
    ) -> list[int]:
        """Work out a value for each subhalo, and store it as a column of the table `properties`.

        Repeat the call to resume it, or to fill in the snapshots of an extended trace.

        Args:
            name: The column's name.
            function: Takes one subhalo's particles, as the dictionary that `particles` returns but with
                positions and velocities measured from the subhalo's own. The dictionary also has the
                attributes snapshot, track_id, scale_factor, time, hubble and hubble_param. It returns a
                number, an array, a dictionary of those, or None.
            unit: The value's unit, such as "Msun/h". A quantity that carries a unit is converted to it.
            description: What it means; by default the first line of the function's docstring.
            fields: Further columns for the function, as in `particles`.
            snapshots: "FIRST:LAST[:STEP]" or numbers; by default all.
            radius: Give the function all particles within this many comoving Mpc/h, rather than the bound
                ones. It may be SQL, such as "r200c" or "0.1 * hubble_param / scale_factor".
            where: SQL that chooses the subhaloes, such as "n_bound >= 100".
            replace: Discard a stored property that has this name.
            run: Where the snapshots are, if they have moved or were in memory.
            threads: All cores by default; on Dask, per worker.
            memory: Stay under this, such as "4GB"; by default what the machine or the batch job allows.
            scratch: A folder for what does not fit in memory; by default the catalogue's.
            scheduler: The address of a Dask cluster to run on.
            workers: Run on a local Dask cluster of this many processes.
            client: A Dask client to run on.
            progress: Show a progress bar.

        Returns:
            The snapshots that now have the property.
        """
        from hbt_db.measure.running import measure
        from hbt_db.measure.user.functions import Property
        from hbt_db.parallel.resources import Resources

        wanted = Property(
            name, function, unit=unit, description=description, fields=fields, radius=radius, where=where
        )
        return measure(
            self.path,
            snapshots=snapshots,
            run=run,
            only="properties",
            properties=[wanted],
            replace=replace,
            resources=Resources(scheduler, workers, client, threads, memory, scratch),
            progress=progress,
        )

    def orbit(
        self, track_id: int, about: int | None = None, times: float | Iterable[float] | None = None
    ) -> "Result":
        """A track's path about another, integrated between snapshots and passing through each of them.

        It holds before infall, through changes of host and for orphans. After `measure` it follows the
        subhaloes' cores in the hosts' measured potentials; before, it uses NFW profiles.

        Args:
            track_id: The track that moves.
            about: The track at the origin; by default the central of the last host it is a satellite in.
            times: Times in Gyr, as in `snapshots.time`; by default 24 for each step that both tracks exist.

        Returns:
            A row for each time, in the order given: time, x, y, z in physical Mpc/h, and vx, vy, vz in km/s
            with the Hubble flow.
        """
        from hbt_db.query.orbit import orbit

        return orbit(self.path, track_id, about, times)

    def mock(self, redshift: float) -> "Result":
        """The galaxy sites at any redshift, each moved along its orbit to exactly that time.

        Args:
            redshift: Any from the first snapshot's to the last's.

        Returns:
            The rows of `mock_haloes` for the snapshot nearest in time, whose key they keep. Only positions
            and velocities differ: they are comoving box coordinates and peculiar velocities at `redshift`.
        """
        from hbt_db.query.mock import mock

        return mock(self.path, redshift)

    @with_menu(plot_choices)
    def plot(self, kind: str, *, ax: "Axes | None" = None, **parameters: Any) -> "Axes":
        """Draw one of the standard plots, such as `mass_function`, `merger_tree` or `host`.

        Each is also an attribute that completes on Tab: `help(catalogue.plot.host)` shows that plot's
        parameters, and `catalogue.plot.host()` draws it.

        Args:
            kind: The plot. `catalogue.plot` lists them.
            ax: The Matplotlib axes to draw on; by default those of a new figure.
            **parameters: The plot's own.

        Returns:
            The axes, on which more can be drawn.
        """
        from hbt_db.view.plots import plot

        return plot(self.path, kind, ax=ax, **parameters)

    def explore(self, track_id: int | None = None, *, colour: str | None = None) -> "Explorer":
        """Explore a merger tree interactively, in JupyterLab or as one HTML file.

        Args:
            track_id: The track whose tree is shown first; by default the heaviest halo's.
            colour: The column to colour by at first, such as "v_max" or a property of your own.

        Returns:
            An explorer, which JupyterLab shows below the cell. Its `save("tree.html")` writes the file.
        """
        from hbt_db.view.explorer import explore

        return explore(self.path, track_id, colour=colour)

    def export(self, format: str, output: PathLike, **options: Any) -> "ExportSummary":
        """Write the merger trees for a galaxy model, or the tables as Parquet, into a folder.

        Args:
            format: Such as "lhalotree", "consistent-trees", "galacticus", "shark" or "parquet".
                `hbt-db export --help` lists them all.
            output: The folder; for "duckdb", which makes the selection a catalogue of its own, the file.
            **options: `min_root_mass` and `max_root_mass`, in Msun/h, and `tracks` choose whole forests,
                and `snapshots` those of "duckdb" and "parquet".
                `files` shares them among several files. `track_ids` writes track numbers where a format
                has the most bound particle's ID. `drop_never_central` leaves out branches that were always
                satellites. `overwrite` replaces an earlier export, and `progress` shows a progress bar.
                "light-cone" takes `max_redshift`, `min_redshift`, `observer=(x, y, z)`, `min_peak_mass`,
                and `direction=(ra, dec)` with the field's `radius`, in degrees.

        Returns:
            A summary, which prints what was written and what was changed to fit the format.
        """
        from hbt_db.export import export

        return export(self.path, format, output, **plain(options))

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

    def _repr_html_(self) -> str:
        from hbt_db.view.overview import overview_html

        return overview_html(self.path)

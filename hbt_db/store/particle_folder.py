"""Where a trace with particle_store=folder keeps its Parquet files, and how they appear in `bound_particles`.

A file counts only once the table `_particle_files` lists it, so it commits together with its snapshot.
"""

import glob
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import duckdb
from duckdb import DuckDBPyConnection

from hbt_db.errors import HbtError
from hbt_db.store.text import literal

# What a file holds: lists at a snapshot that keeps them all, or at one that does not; or state for resuming.
ALL_LISTS, CENTRALS_LISTS, STATE = "lists", "centrals", "state"

_MISSING = "its particle lists are in a folder that is missing or incomplete"
_COLUMNS = """MAP {
    'track_id': {name: 'track_id', type: 'BIGINT', default_value: NULL},
    'particle_ids': {name: 'particle_ids', type: 'UBIGINT[]', default_value: NULL}}"""
# Files cannot be edited, so they may still hold a list from before its track was a central again.
_LAST_AS_CENTRAL = """(snapshot, track_id) IN
    (SELECT (max(snapshot), track_id) FROM catalogue.subhaloes WHERE rank = 0 GROUP BY track_id)"""


def folder_of(catalogue: Path) -> Path:
    return Path(f"{os.path.realpath(catalogue)}.particles")


def names_in(folder: Path) -> set[str]:
    try:
        return set(os.listdir(folder))
    except OSError:
        return set()


def missing_files(catalogue: Path, name: str) -> HbtError:
    return HbtError(
        f"{catalogue}: {_MISSING}: there is no {folder_of(catalogue) / name}.\n"
        f"Put the folder beside the catalogue, under the name {folder_of(catalogue).name}."
    )


def _find_folder(connection: DuckDBPyConnection, catalogue: Path) -> Path:
    """A catalogue that was renamed still finds its folder under the old name."""
    folder = folder_of(catalogue)
    [(old_name,)] = connection.execute("SELECT name FROM _particle_folder").fetchall()
    return folder if folder.exists() else folder.parent / old_name


def _lists_in(folder: Path, names: list[str]) -> str:
    """With the columns stated and the snapshot taken from the name, only the files of a query are opened."""
    files = ", ".join(literal(glob.escape(str(folder / name))) for name in names)
    return f"""SELECT string_split(filename, '-')[-3]::INTEGER AS snapshot, track_id, particle_ids
               FROM read_parquet([{files}], schema = {_COLUMNS}, filename = true,
                                 hive_partitioning = false)"""


def count_lists(connection: DuckDBPyConnection) -> int:
    """The rows that the folder adds to `bound_particles`, whatever has become of its files."""
    in_folder = f"SELECT snapshot FROM _particle_files WHERE kind <> '{STATE}'"
    [(count,)] = connection.execute(f"SELECT count(*) {_listed_in(in_folder)}").fetchall()
    return int(count)


def _listed_in(snapshots: str) -> str:
    return f"""FROM catalogue.subhaloes JOIN catalogue.snapshots USING (snapshot)
               WHERE snapshot IN ({snapshots}) AND (has_all_particle_lists OR {_LAST_AS_CENTRAL})"""


def _lost_lists(snapshots: set[int], failure: HbtError) -> str:
    """Rows that fail only when their IDs are asked for, so that the rest of the catalogue stays usable."""
    return f"""SELECT snapshot, track_id, error({literal(str(failure))})::UBIGINT[] AS particle_ids
               {_listed_in(", ".join(map(str, snapshots)))}"""


def _view(folder: Path, catalogue: Path, files: list[tuple[int, str, str]]) -> str:
    present = names_in(folder)
    absent = {snapshot: name for snapshot, _, name in files if name not in present}
    parts = ["FROM catalogue.bound_particles"]
    for wanted, condition in ((ALL_LISTS, "true"), (CENTRALS_LISTS, _LAST_AS_CENTRAL)):
        if names := [name for snapshot, kind, name in files if kind == wanted and snapshot not in absent]:
            parts.append(f"FROM ({_lists_in(folder, names)}) WHERE {condition}")
    if absent:
        parts.append(_lost_lists(set(absent), missing_files(catalogue, min(absent.values()))))
    return " UNION ALL BY NAME ".join(parts)


@contextmanager
def lending_lists(connection: DuckDBPyConnection, catalogue: Path) -> Iterator[None]:
    """If the catalogue has a folder, hide the table `bound_particles` behind a view that includes it."""
    files = connection.execute(
        f"SELECT snapshot, kind, name FROM _particle_files WHERE kind <> '{STATE}' ORDER BY 1, first_track"
    ).fetchall()
    if not files:
        yield
        return
    folder = _find_folder(connection, catalogue)
    try:
        connection.execute(f"CREATE TEMPORARY VIEW bound_particles AS {_view(folder, catalogue, files)}")
        yield
    except duckdb.InvalidInputException as error:
        cause = str(error).removeprefix("Invalid Input Error: ")
        if _MISSING in cause:
            raise HbtError(cause) from None
        if str(folder) in cause:
            raise HbtError(f"{catalogue}: {_MISSING}: {cause}.\nCopy that file again.") from None
        raise
    finally:
        with suppress(duckdb.Error):
            connection.execute("DROP VIEW IF EXISTS temp.bound_particles")

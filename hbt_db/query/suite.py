"""One question, asked of many catalogues."""

import glob
import math
import os
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import duckdb
import pyarrow as pa
from duckdb import DuckDBPyConnection

from hbt_db.compute.machine import available_cores
from hbt_db.errors import HbtError, HbtWarning
from hbt_db.query.collecting import collect_query, collect_sql
from hbt_db.query.result import Result
from hbt_db.query.statements import SqlParameters, callers_tables, is_pattern, querying, users_failures
from hbt_db.store.connection import PathLike, existing
from hbt_db.store.fetching import column
from hbt_db.store.labels import Labels, stored_labels

_MOST_OPEN = 4  # catalogues at a time, each of which may take its share of the memory
_SAME_EPOCH = 0.02  # of 1 + z


class _Answer(NamedTuple):
    path: Path
    labels: Labels
    result: Result
    redshift: float | None  # of the snapshot that a named query used


def _files(path: PathLike) -> list[Path]:
    name = os.path.expanduser(path)
    found = sorted(glob.glob(name, recursive=True)) if is_pattern(name) else [name]
    if not found:
        raise HbtError(f"{name}: no file has such a name.\nCheck the folder and the pattern.")
    return [existing(file).absolute() for file in found]


class Suite:
    """Several catalogues, from `hbt_db.open` with a list or a pattern such as `"runs/*.duckdb"`.

    A question is put to each in turn, and the rows are stacked. The first column, `run`, is the catalogue's
    name, or else its file's. Parameters that were stored with `Catalogue.label` follow the last column.

    Attributes:
        paths: The files, in order.
    """

    def __init__(self, paths: Iterable[PathLike]) -> None:
        self.paths = [file for path in paths for file in _files(path)]
        if not self.paths:
            raise HbtError("No catalogue was named.\nGive files, or a pattern such as 'runs/*.duckdb'.")
        targets = [path.resolve() for path in self.paths]
        if repeated := [path for path in targets if targets.count(path) > 1]:
            raise HbtError(f"{repeated[0]}: named twice, so it would count twice.\nName each catalogue once.")

    def query(self, name: str, /, **parameters: Any) -> Result:
        """Run a named query on each catalogue, as `Catalogue.query` does."""
        return self._ask(lambda connection, path: collect_query(connection, path, name, parameters))

    def sql(self, statement: str, parameters: SqlParameters = None) -> Result:
        """Run SQL on each catalogue, as `Catalogue.sql` does. To group the runs, query the result."""
        with users_failures(self.paths[0]):
            if any(each.type.name in ("COPY", "EXPORT") for each in duckdb.extract_statements(statement)):
                raise HbtError("Each run would overwrite the last one's file.\nSave the result instead.")
        frames = callers_tables(statement)
        return self._ask(
            lambda connection, path: collect_sql(connection, path, statement, parameters, frames)
        )

    def __len__(self) -> int:
        return len(self.paths)

    def __repr__(self) -> str:
        return f"<Suite of {len(self)} catalogues in {os.path.commonpath([p.parent for p in self.paths])}>"

    def _ask(self, question: Callable[[DuckDBPyConnection, Path], Result]) -> Result:
        def answer(path: Path) -> _Answer:
            with querying(path) as connection:
                result = question(connection, path)
                when = "SELECT max(redshift) FROM catalogue.snapshots WHERE snapshot = ?"
                [redshift] = column(connection, when, [result.snapshot])
                return _Answer(path, stored_labels(connection), result, redshift)

        with ThreadPoolExecutor(min(_MOST_OPEN, available_cores())) as pool:
            answers = list(pool.map(answer, self.paths))
        _warn_of_different_epochs(answers)
        names, metas = _run_names(answers), [each.result.meta for each in answers]
        # What differs between the runs, as h may, is None for the whole and is listed by run.
        meta = {
            key: value if all(m[key] == value for m in metas) else None for key, value in metas[0].items()
        }
        meta["runs"] = dict(zip(names, metas, strict=True))
        return Result(_stacked(answers, names), units=_shared_units(answers), meta=meta)


def _run_names(answers: list[_Answer]) -> list[str]:
    """Files of one name are told apart by their folders."""
    stems = [answer.path.stem for answer in answers]
    if len(set(stems)) < len(stems):
        top = os.path.commonpath([answer.path.parent for answer in answers])
        stems = [answer.path.relative_to(top).with_suffix("").as_posix() for answer in answers]
    names = [str(answer.labels.get("name", stem)) for answer, stem in zip(answers, stems, strict=True)]
    for answer, name in zip(answers, names, strict=True):
        if names.count(name) > 1:
            raise HbtError(
                f"{answer.path}: another catalogue is called {name!r} too.\n"
                "Rename one with: hbt-db label CAT name=NAME"
            )
    return names


def _stacked(answers: list[_Answer], names: list[str]) -> pa.Table:
    tables = [answer.result.arrow() for answer in answers]
    try:
        rows = pa.concat_tables(tables, promote_options="permissive")
    except pa.ArrowException as error:
        raise HbtError(f"The runs cannot be stacked ({error}).\nGive each column one type.") from None
    taken = {name.lower() for name in rows.column_names}
    if "run" in taken:
        raise HbtError("The rows have a column called run already.\nGive it another name.")
    run_of_row = pa.concat_arrays([pa.repeat(k, len(table)) for k, table in enumerate(tables)])
    rows = rows.add_column(0, "run", pa.array(names).take(run_of_row))
    for label in sorted({label for answer in answers for label in answer.labels} - {"name"}):
        values: list[Any] = [answer.labels.get(label) for answer in answers]
        if any(isinstance(value, str) for value in values):
            values = [f"{value:.15g}" if isinstance(value, float) else value for value in values]
        heading = f"run.{label}" if label in taken else label
        rows = rows.append_column(heading, pa.array(values).take(run_of_row))
    return rows


def _shared_units(answers: list[_Answer]) -> dict[str, str]:
    units: dict[str, str] = {}
    for answer in answers:
        for name, unit in answer.result.units.items():
            if units.setdefault(name, unit) != unit:
                raise HbtError(
                    f"{answer.path}: its {name} is in {unit}, but another run's is in {units[name]}.\n"
                    "Measure it alike in every run, or leave it out."
                )
    return units


def _warn_of_different_epochs(answers: list[_Answer]) -> None:
    dated = sorted((answer.redshift, answer.path) for answer in answers if answer.redshift is not None)
    if dated and math.log((1 + dated[-1][0]) / (1 + dated[0][0])) > _SAME_EPOCH:
        (low, latest), (high, earliest) = dated[0], dated[-1]
        message = (
            f"The runs answer at different times: {latest} at z = {low:.3g}, {earliest} at z = {high:.3g}."
        )
        warnings.warn(message, HbtWarning, stacklevel=4)

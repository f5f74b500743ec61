"""Whatever was done to a catalogue, in whatever order: a named query answers as one made in one go would,
leaves NULL what is not measured, or is refused with the command that fills it."""

import random
from contextlib import contextmanager, suppress
from functools import cache
from itertools import count

import duckdb
import pytest

import hbt_db
from hbt_db.query.files import load_query, query_names
from hbt_db.query.running import plan_query
from hbt_db.query.statements import querying
from hbt_db.resources import EXAMPLE_HYDRO_RUN, EXAMPLE_RUN
from hbt_db.store import connection as opening

pytestmark = pytest.mark.filterwarnings("ignore::hbt_db.HbtWarning")

REQUIRED = {"track_id": 0, "subhalo_id": 0}
COMMANDS = ["trace", "measure", "trace", "import", "rewind", "killed trace", "killed measure", "measure"]


class Killed(BaseException):
    pass


@contextmanager
def killed_after(commits):
    """Nothing more reaches the file, not even what a command does to tidy up."""
    attempts = count()

    def before_commit(_):
        if next(attempts) >= commits:
            raise Killed

    with pytest.MonkeyPatch.context() as patch, suppress(Killed):
        patch.setattr(opening._WrittenFile, "require_in_place", before_commit)
        yield


def import_and_match(catalogue, run):
    catalogue.import_finder(run, finder="subfind")
    catalogue.match()


def answer(connection, path, name, **given):
    given |= {key: value for key, value in REQUIRED.items() if key in load_query(name).parameters}
    planned = plan_query(connection, path, name, given)
    return planned.rows.fetchall(), planned.parameters.get("snapshot")


def compare(path, reference, expected):
    """The names of the queries that answer. `expected` remembers the answers of the references."""
    answered = set()
    with querying(path) as ours, querying(reference) as theirs:
        for name in query_names():
            try:
                rows, snapshot = answer(ours, path, name)
            except (hbt_db.HbtError, duckdb.InvalidInputException) as refusal:
                assert any(f"hbt-db {cure}" in str(refusal) for cure in ("measure", "match", "import")), name
                continue
            if (key := (reference, name, snapshot)) not in expected:
                expected[key], _ = answer(
                    theirs, reference, name, **({"snapshot": snapshot} if snapshot else {})
                )
            assert len(rows) == len(expected[key]), name
            for row, whole in zip(rows, expected[key], strict=True):
                for value, wanted in zip(row, whole, strict=True):
                    assert value in (None, wanted) or value == pytest.approx(wanted, nan_ok=True), name
            answered.add(name)
    return answered


@pytest.mark.parametrize(
    ("run", "numbers", "seed"),
    [
        (EXAMPLE_HYDRO_RUN, [14, 21, 26, 31], 1),
        pytest.param(EXAMPLE_RUN, [13, 15, 17, 19, 21], 2, marks=pytest.mark.slow),
    ],
)
def test_queries_are_right_or_refused_after_any_commands(tmp_path, run, numbers, seed):
    @cache
    def in_one_go(length):
        whole = hbt_db.trace(run, tmp_path / f"{length}.duckdb", snapshots=numbers[:length], threads=1)
        import_and_match(whole, run)
        whole.measure(threads=1)
        return whole.path

    rng = random.Random(seed)
    catalogue = hbt_db.trace(run, tmp_path / "cat.duckdb", snapshots=numbers[:2], threads=1)
    length, answered, expected = 2, set(), {}
    for command in [*rng.sample(COMMANDS, len(COMMANDS)), "trace", "import", "measure"]:
        print(command, "with", length, "snapshots")
        with killed_after(rng.randint(1, 2) if "killed" in command else float("inf")):
            if "trace" in command:
                hbt_db.trace(run, catalogue.path, snapshots=numbers[: length + rng.randint(1, 2)], threads=1)
            elif "measure" in command:
                catalogue.measure(threads=1)
            elif command == "import":
                import_and_match(catalogue, run)
            else:
                catalogue.rewind(numbers[rng.randint(1, max(1, length - 2))])
        length = len(catalogue.sql("FROM snapshots"))
        answered = compare(catalogue.path, in_one_go(length), expected)
    assert answered == set(query_names())
    assert catalogue.check() == []

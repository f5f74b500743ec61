"""However the step is partitioned, it gives the catalogue of one partition. No cluster is needed."""

import numpy as np
import pytest

import hbt_db
from hbt_db.compute.threads import SERIAL
from hbt_db.engine.routing.exchanges import partition_of_ids
from hbt_db.model.particles import is_uniform
from hbt_db.parallel.executor import Threads
from hbt_db.parallel.particles import join_column, take_column
from hbt_db.resources import EXAMPLE_RUN
from hbt_db.snapshots import open_run
from hbt_db.spatial import overdensity
from tests.cluster.runs import as_output, with_baryons, with_boundary
from tests.science import science_tables
from tests.snapshots import writers


@pytest.fixture
def trace_in_parts(monkeypatch, output):
    def trace(run, n_partitions=5, **options):
        """Returns the name of each function that was mapped."""
        calls, usual_map = [], Threads.map

        def noted_map(executor, function, *arguments, **shared):
            calls.append(function.__name__)
            return usual_map(executor, function, *arguments, **shared)

        with monkeypatch.context() as patch:
            patch.setattr(Threads, "fits", lambda *_: False)
            patch.setattr(Threads, "count_partitions", lambda *_: n_partitions)
            patch.setattr(Threads, "map", noted_map)
            hbt_db.trace(run, output, **options)
        assert not list(output.parent.glob(".hbt-db-scratch-*"))
        return calls

    return trace


@pytest.fixture
def assert_identical(trace_in_parts, output):
    def compare(run, **options):
        whole = hbt_db.trace(run, output.with_name("whole.duckdb"), threads=1, **options)
        trace_in_parts(run, **options)
        assert science_tables(output) == science_tables(output.with_name("whole.duckdb"))
        return whole

    return compare


@pytest.mark.parametrize("store", ["file", "folder"])
@pytest.mark.slow
def test_a_trace_resumes_with_other_partitions(example_catalogue, output, trace_in_parts, store):
    settings = {"particle_store": store}
    trace_in_parts(EXAMPLE_RUN, snapshots=":9", settings=settings)
    hbt_db.trace(EXAMPLE_RUN, output, snapshots=":13", settings=settings)
    trace_in_parts(EXAMPLE_RUN, 3, snapshots=":19", settings=settings)
    trace_in_parts(EXAMPLE_RUN, 2, settings=settings)
    assert science_tables(output) == science_tables(example_catalogue)


def test_the_paper_preset(assert_identical):
    assert_identical(EXAMPLE_RUN, preset="paper", snapshots="17:")


@pytest.mark.parametrize("write", [writers.arepo, writers.swift])
def test_baryons_in_parts_with_sparse_ids(tmp_path, assert_identical, write):
    outputs = [with_baryons(number) for number in range(19, 24)]
    write(tmp_path / "run", outputs, writers.Style(parts=3, ids="u8", mass_table=False))
    whole = assert_identical(tmp_path / "run")
    assert whole.sql("SELECT max(n_missing) > 0 FROM snapshots").fetchall() == [(True,)]
    stars = "SELECT max(n_bound_by_type[5]) > 0, max(depth) > 0 FROM subhaloes"
    assert whole.sql(stars).fetchall() == [(True, True)]


def test_boundary_particles(tmp_path, assert_identical):
    writers.gadget4(tmp_path / "run", [with_boundary(number) for number in (21, 22, 23)], writers.Style())
    whole = assert_identical(tmp_path / "run")
    assert whole.sql("SELECT max(m_boundary) > 0 FROM subhaloes").fetchall() == [(True,)]


@pytest.mark.parametrize("n_partitions", [1, 2, 40])
@pytest.mark.parametrize("settings", [{}, {"periodic": False}, {"ignore_types": [0, 4]}])
def test_friends_of_friends_in_slabs(tmp_path, output, trace_in_parts, settings, n_partitions):
    """Forty slabs are thinner than their padding, and most groups cross several."""
    writers.arepo(tmp_path / "run", [with_baryons(23)], writers.Style(ids="u8", mass_table=False))
    settings = settings | {"groups": "fof", "phase_space_search": False}
    whole = hbt_db.trace(tmp_path / "run", output.with_name("whole.duckdb"), settings=settings)
    assert "_link_slab" in trace_in_parts(tmp_path / "run", n_partitions, settings=settings)
    assert science_tables(output) == science_tables(whole.path)
    assert whole.sql("SELECT count(*) > 20 FROM hosts").fetchall() == [(True,)]


def test_snapshots_in_memory(assert_identical):
    assert_identical([open_run(EXAMPLE_RUN).read(number) for number in (22, 23)])


def test_snapshots_without_any_group(tmp_path, assert_identical):
    def emptied(number):
        return as_output(number, groups=lambda p: np.full(len(p), -1), centres=lambda p: np.zeros((0, 3)))

    outputs = [emptied(19), as_output(20), emptied(21), as_output(22)]
    writers.gadget4(tmp_path / "run", outputs, writers.Style())
    whole = assert_identical(tmp_path / "run")
    assert whole.sql("SELECT count(*) > 0 FROM subhaloes WHERE snapshot = 21").fetchall() == [(True,)]


def test_spheres_that_outgrow_their_neighbours_fetch_more(output, trace_in_parts, monkeypatch):
    hbt_db.trace(EXAMPLE_RUN, output.with_name("whole.duckdb"), snapshots=23)
    monkeypatch.setattr(overdensity, "FIRST_MARGIN", 0.2)
    calls = trace_in_parts(EXAMPLE_RUN, snapshots=23)
    assert calls.count("_weigh") > 1
    assert science_tables(output) == science_tables(output.with_name("whole.duckdb"))


def test_an_id_that_two_slices_share(tmp_path, trace_in_parts):
    snapshot = as_output(20)
    snapshot.ids[-1] = snapshot.ids[0]
    writers.gadget4(tmp_path / "run", [snapshot], writers.Style())
    with pytest.raises(hbt_db.HbtError, match=rf"duplicate particle IDs.* {snapshot.ids[0]}\)"):
        trace_in_parts(tmp_path / "run")


@pytest.mark.parametrize("n_partitions", [1, 3, 4, 100])
@pytest.mark.parametrize(("first", "stride"), [(1, 1), (0, 1200), (7, 2**40), (2**64 - 60000, 1)])
def test_ids_are_dealt_evenly_and_stay_distinct(n_partitions, first, stride):
    ids = np.uint64(first) + np.arange(60000, dtype=np.uint64) * np.uint64(stride)
    partitions = partition_of_ids(ids, n_partitions)
    counts = np.bincount(partitions)
    assert len(counts) == n_partitions and counts.max() < 1.2 * len(ids) / n_partitions
    keys = ids // np.uint64(n_partitions)
    assert [len(np.unique(keys[partitions == k])) for k in range(n_partitions)] == counts.tolist()


@pytest.mark.parametrize(("values", "stays_uniform"), [((2, 5, 2), True), ((2, 2, 3), False)])
def test_a_uniform_column_travels_as_one_value(values, stays_uniform):
    sizes = [4, 0, 3]
    columns = [np.broadcast_to(np.float32(value), 10) for value in values]
    rows = [np.arange(size, dtype=np.int32) for size in sizes]
    pieces = [take_column(column, own, SERIAL) for column, own in zip(columns, rows, strict=True)]
    assert [len(piece) for piece in pieces] == [1, 0, 1]
    joined = join_column(pieces, sizes)
    assert joined.tolist() == np.repeat(values, sizes).tolist() and is_uniform(joined) == stays_uniform

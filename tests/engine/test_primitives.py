import numpy as np
import pytest

from hbt_db import HbtError
from hbt_db.compute.id_index import IdIndex
from hbt_db.compute.sorting import gather, group_by, sort_by, sort_in_place, sort_keys, sort_scratch
from hbt_db.compute.threads import Team


@pytest.mark.parametrize("count", [0, 1, 24, 25, 1000, 300_000])
@pytest.mark.parametrize("spread", ["even", "powers", "equal"])
def test_both_sorts_agree_with_numpy(count, spread):
    rng = np.random.default_rng(count)
    keys = rng.integers(2**64, size=count, dtype=np.uint64)
    keys >>= {
        "even": np.uint64(0),
        "powers": rng.integers(64, size=count, dtype=np.uint64),
        "equal": np.uint64(63),
    }[spread]
    serial, threaded = keys.copy(), keys.copy()
    sort_keys(serial, count, sort_scratch(count))
    with Team(3) as team:
        sort_in_place(threaded, team)
    assert np.array_equal(serial, np.sort(keys))
    assert np.array_equal(threaded, serial)


def test_grouping_is_stable_on_threads():
    labels = np.random.default_rng(0).integers(-1, 50, 500_000).astype(np.int32)
    with Team(3) as team:
        order, offsets = group_by(labels, 50, team)
    assert np.array_equal(order, np.argsort(labels, kind="stable")[np.count_nonzero(labels < 0) :])
    assert np.array_equal(np.diff(offsets), np.bincount(labels[labels >= 0]))


@pytest.mark.parametrize("first, step", [(0, 1), (2**64 - 3000, 2), (5, 2**40), (2**63, 2**33 + 1)])
def test_ids_are_found_and_repeats_refused(first, step):
    ids = np.uint64(first) + np.uint64(step) * np.random.default_rng(0).permutation(1000).astype(np.uint64)
    index = IdIndex(ids[:900], "snap")
    assert np.array_equal(index.rows(ids), [*range(900), *[-1] * 100])
    with pytest.raises(
        HbtError, match=rf"snap: duplicate particle IDs \(1 repeats, the lowest being {ids[7]}\)"
    ):
        IdIndex(np.append(ids, ids[7]), "snap")


def test_nested_work_finishes_and_errors_reach_the_caller():
    with Team(2) as team:
        assert team.map(lambda a: team.map(lambda b: a * b, range(3)), range(4))[3] == [0, 3, 6]
        with pytest.raises(ZeroDivisionError):
            team.map(lambda a: 1 / a, [3, 2, 1, 0])


@pytest.mark.parametrize("shape", [(), (2,), (3,), (5,)])
@pytest.mark.parametrize("dtype", [np.uint8, np.float32, np.uint64])
def test_gather_agrees_with_indexing(shape, dtype):
    rng = np.random.default_rng(0)
    values, index = rng.integers(256, size=(999, *shape)).astype(dtype), rng.integers(499, size=300_000)
    with Team(2) as team:
        for each in (values, values[::2]):
            assert np.array_equal(gather(each, index.astype(np.int32), team), each[index])


def test_many_sparse_ids_are_indexed_on_threads():
    ids = np.unique(np.random.default_rng(0).integers(2**64, size=400_000, dtype=np.uint64))
    with Team(3) as team:
        rows = IdIndex(ids[:300_000], "snap", team).rows(ids, team)
        assert np.array_equal(rows, np.where(np.arange(len(ids)) < 300_000, np.arange(len(ids)), -1))
        with pytest.raises(HbtError, match="299,998 repeats"):  # they crowd into two sections of the table
            IdIndex(np.repeat(ids[[0, -1]], 150_000), "snap", team)


@pytest.mark.parametrize("count", [0, 1, 2, 3, 500])
def test_sorting_by_value_breaks_ties_by_item(count):
    rng = np.random.default_rng(count)
    values, items = rng.integers(0, 40, count).astype(float), rng.permutation(count)
    sort_by(items, values)
    assert np.array_equal(items, np.argsort(values, kind="stable"))

"""Dealing rows out, against NumPy's own indexing."""

import numpy as np
import pytest

from hbt_db.compute.dealing import Dealing
from hbt_db.compute.threads import Team
from hbt_db.engine.routing.route import MOTION

COUNT = 300_000  # enough for several threads


@pytest.mark.parametrize("n_partitions", [1, 7])
@pytest.mark.parametrize(("dtype", "shape"), [("u1", ()), ("i2", ()), ("u8", ()), ("f4", (3,)), ("f8", (3,))])
def test_each_partition_gets_its_rows_in_order(n_partitions, dtype, shape):
    rng = np.random.default_rng(1)
    partitions = rng.integers(-1, n_partitions, COUNT, np.int32)
    column = rng.uniform(0, 250, (COUNT, *shape)).astype(dtype)
    with Team(3) as team:
        parts = Dealing(partitions, n_partitions + 1, team).split(column)
    assert len(parts) == n_partitions + 1
    for k, part in enumerate(parts):
        assert np.array_equal(part, column[partitions == k])


@pytest.mark.parametrize(("n_partitions", "count"), [(1, 50), (4, 50), (4, 0)])
def test_answers_come_back_in_the_order_of_the_questions(n_partitions, count):
    rng = np.random.default_rng(2)
    records = np.zeros(count, MOTION)
    records["position"] = rng.random((count, 3))
    with Team(1) as team:
        dealing = Dealing(rng.integers(0, n_partitions, count, np.int32), n_partitions, team)
        assert np.array_equal(dealing.joined(dealing.split(records)), records)

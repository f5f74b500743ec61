"""Compiled lanes against the NumPy in their functions' bodies."""

import numba
import numpy as np
import pytest
from llvmlite import binding

from hbt_db.compute import lanes
from hbt_db.compute.lanes import LANES, read, write


def compute(block):
    a, b = read(block, 0, 3), read(block, 1, 0)
    write(block, 2, 1, lanes.where(a < b, lanes.multiply_add(a, b, 2) / a, 1 - b * lanes.lane_numbers()))
    write(block, 3, 0, lanes.where(lanes.lane_numbers() == 5, lanes.spread(-1), lanes.inverse_root(a + b)))
    return (
        lanes.total(a),
        lanes.any_of(a > 2.0),
        lanes.any_of(a > a),
        lanes.any_of(lanes.lane_numbers() == 31),
    )


@pytest.mark.parametrize("features", [[], ["avx"], ["avx", "avx512f"]])
def test_each_kind_of_cpu_computes_what_numpy_does(features, monkeypatch):
    if not all(binding.get_host_cpu_features().get(name) for name in features):
        pytest.skip("This CPU lacks those instructions.")
    numba.njit(lambda: 0)()  # the compiler itself must still be set up for this CPU
    monkeypatch.setattr(numba.config, "CPU_FEATURES", ",".join(f"+{name}" for name in features))
    expected = np.random.default_rng(0).uniform(0.1, 3, (4, LANES + 5)).astype(np.float32)
    found, compiled = expected.copy(), numba.njit(compute)
    assert compiled(found) == pytest.approx(compute(expected))
    assert found[:3] == pytest.approx(expected[:3], rel=1e-5)
    assert found[3] == pytest.approx(expected[3], rel=4e-4)
    assert ("rsqrt" in next(iter(compiled.inspect_llvm().values()))) == bool(features)

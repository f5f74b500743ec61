"""The plain inner loops, and the vectorised ones at every width, against direct summation."""

import numba
import numpy as np
import pytest

from hbt_db.spatial.gravity import plain, tree, vectorised
from hbt_db.spatial.gravity.layout import BRANCHES, GROUP, LEAF, POTENTIAL
from tests import direct
from tests.spatial.test_potential import along_curve, block_of, hernquist

COUNT = 500


def compiled_at(width, monkeypatch):
    monkeypatch.setattr(vectorised, "WIDTH", width)

    @numba.njit
    def add_leaves(group, reach, block, leaves, count, stop, own):
        vectorised.add_leaves(group, reach, block, leaves, count, stop, own)

    @numba.njit
    def add_children(group, reach, level, parents, count, opened):
        return vectorised.add_children(group, reach, level, parents, count, opened)

    return add_leaves, add_children


def potentials(add_leaves, add_children, block, first):
    """At one group of targets: from the distant leaves as nodes, and from the near ones' particles."""
    nodes = tree.new_tree(COUNT)
    tree.build_level(block, COUNT, 0, 0, COUNT, nodes)
    group = block[:, first : first + GROUP].copy()
    parents, opened = np.arange(-(-COUNT // (LEAF * BRANCHES)), dtype=np.int32), np.empty(COUNT, np.int32)
    n_opened = add_children(group, 0.03, nodes, parents, len(parents), opened)
    add_leaves(group, 0.03, block, opened, n_opened, COUNT, first)
    return group[POTENTIAL], opened[:n_opened].tolist()


@pytest.mark.parametrize("width", [4, 8, 16])
def test_each_width_meets_its_specification_and_direct_summation(width, monkeypatch):
    rng = np.random.default_rng(0)
    x, masses, softenings = (
        hernquist(rng, COUNT),
        rng.uniform(0.5, 2, COUNT),
        rng.choice([0.002, 0.01], COUNT),
    )
    order = along_curve(block_of(x, masses, softenings), COUNT, None)
    x, masses, softenings = x[order], masses[order], softenings[order]
    block = block_of(x, masses, softenings)
    kernels = compiled_at(width, monkeypatch)
    for first in (0, 224):
        expected, expected_open = potentials(plain.add_leaves, plain.add_children, block, first)
        found, found_open = potentials(*kernels, block, first)
        assert found_open == expected_open and 0 < len(found_open) < COUNT // LEAF
        assert found == pytest.approx(expected, rel=4e-4)
        assert expected == pytest.approx(
            direct.depths(x, masses, softenings, range(first, first + GROUP)), rel=3e-3
        )
    assert f"<{width} x float>" in next(iter(kernels[0].inspect_llvm().values()))

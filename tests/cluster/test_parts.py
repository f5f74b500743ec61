import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import hbt_db
from hbt_db.pipeline.cluster.directory import deal


@pytest.mark.parametrize("n_parts", [1, 3, 4, 100])
@pytest.mark.parametrize(("first", "stride"), [(1, 1), (0, 1200), (7, 2**40), (2**64 - 60000, 1)])
def test_ids_are_dealt_evenly_and_stay_distinct(n_parts, first, stride):
    ids = np.uint64(first) + np.random.default_rng(0).permutation(60000).astype(np.uint64) * np.uint64(stride)
    dealt = deal(ids, n_parts)
    assert np.array_equal(np.sort(dealt.order), np.arange(len(ids)))
    assert np.diff(dealt.offsets).max() < 1.2 * len(ids) / n_parts
    for part in range(n_parts):
        span = dealt.span(part)
        assert len(np.unique(dealt.keys[span])) == len(dealt.keys[span])
    # The same IDs among others, as a list would ask for them, go to the same part under the same key.
    again = deal(ids[dealt.order[dealt.span(0)]][::-1], n_parts)
    assert np.array_equal(again.keys[again.span(0)][::-1], dealt.keys[dealt.span(0)])


# Each process has read the cache's index, and found it empty, before any writes to it.
_COMPILE = """
import sys, numpy as np
from numba.core.caching import IndexDataCacheFile
from hbt_db.engine.hosts import distinct_labels
if sys.argv[1] == "blind":
    IndexDataCacheFile._load_index = lambda self: {}
print(distinct_labels(np.array([2, 0, 2, -1], sys.argv[2])).tolist())
"""


def test_workers_that_compile_at_once_keep_their_kernels_apart(tmp_path):
    environment = os.environ | {
        "NUMBA_CACHE_DIR": str(tmp_path),
        "PYTHONPATH": str(Path(hbt_db.__file__).parents[1]),
    }

    def run(*arguments):
        return subprocess.check_output(
            [sys.executable, "-c", _COMPILE, *arguments], env=environment, text=True
        )

    assert run("blind", "int32") == "[0, 2]\n"
    [index] = tmp_path.rglob("*.nbi")
    first_index = index.read_bytes()
    assert run("blind", "int64") == "[0, 2]\n"
    index.write_bytes(first_index)  # the first process's index came last, but the second's kernel did
    assert run("seeing", "int32") == "[0, 2]\n"
    assert len(list(tmp_path.rglob("*.nbc"))) == 2

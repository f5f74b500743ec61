"""Under NUMBA_DISABLE_JIT=1 the engine runs in Python, where every index is checked."""

import os
import pickle
import subprocess
import sys

TRACE = """
import pickle, sys, warnings, hbt_db, hbt_db.compute.chunks
if sys.argv[3] == "lowered":
    hbt_db.compute.chunks.CHUNK = 64
warnings.simplefilter("ignore")
with open(sys.argv[1], "rb") as file:
    hbt_db.trace(pickle.load(file), sys.argv[2], threads=1)
"""


def test_the_engine_gives_the_same_subhaloes_without_compiling(story, tmp_path, size_thresholds):
    giant, dwarf, moon, lost = (story.add_halo(count) for count in (300, 90, 30, 25))
    dwarf.types[-10:] = giant.types[-50:] = 0
    story.snapshot()
    story.fall_in(moon, into=dwarf, offset=(0.05, 0, 0))
    story.fall_in(lost, into=giant, offset=(0, 0, 0), velocity=(0, 0, 0))
    story.snapshot()
    story.fall_in(dwarf, into=giant, offset=(0.3, 0, 0), carrying=[moon])
    story.strip(dwarf, 0.6)
    story.snapshot()
    (tmp_path / "run").write_bytes(pickle.dumps(story.snapshots))
    command = [sys.executable, "-c", TRACE, tmp_path / "run", tmp_path / "plain.duckdb", size_thresholds]
    subprocess.run(command, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}, check=True, timeout=300)

    compiled = story.trace().catalogue
    plain = type(compiled)(tmp_path / "plain.duckdb")
    for table in ("subhaloes", "links", "sources", "events"):
        columns = "snapshot, track_id, rank, depth, n_bound" if table == "subhaloes" else "*"
        query = f"SELECT {columns} FROM {table} ORDER BY ALL"
        assert plain.sql(query).fetchall() == compiled.sql(query).fetchall() != []

"""Times a branch history and a whole tree against recursive queries, on a synthetic catalogue.

    python -m benchmarks.queries FILE [--rows 10000000]

FILE is made if it is absent. Both sides are timed as a user would call them, opening the file included,
and must return the same subhaloes. The recursion is DuckDB's plain WITH RECURSIVE over `links`.
"""

import argparse
import statistics
import time
from pathlib import Path

import hbt_db
from hbt_db.store.connection import writing
from hbt_db.store.index import rebuild_index
from tests.catalogue.large import build_large

RECURSIVE = """
WITH RECURSIVE walk AS (
    SELECT last_snapshot AS snapshot, track_id FROM tracks WHERE track_id = {track}
    UNION ALL
    SELECT l.snapshot, l.track_id FROM walk AS w
    JOIN links AS l ON l.descendant_snapshot = w.snapshot AND l.descendant_track_id = w.track_id
    WHERE l.kind IN {kinds}
)
SELECT snapshot, track_id, host_id, rank, n_bound, m_bound, v_max
FROM walk JOIN subhaloes USING (snapshot, track_id)
"""
KEY = ["snapshot", "track_id", "n_bound"]
KINDS = {"branch_history": "('main')", "progenitors": "('main', 'merger')"}


def timed(work):
    start = time.perf_counter()
    table = work().arrow()
    seconds = time.perf_counter() - start
    return seconds, sorted(tuple(row.values()) for row in table.select(KEY).to_pylist())


def compare(catalogue, name, track):
    recursive, times = RECURSIVE.format(track=track, kinds=KINDS[name]), []
    for _ in range(5):  # in turn, so that a change in the machine's load affects both alike
        ours, rows = timed(lambda: catalogue.query(name, track_id=track))
        theirs, expected = timed(lambda: catalogue.sql(recursive))
        assert rows == expected
        times.append((ours, theirs))
    ours, theirs = map(statistics.median, zip(*times, strict=True))
    return f"{len(rows):7,}{1e3 * ours:9.0f} ms{1e3 * theirs:9.0f} ms{ours / theirs:8.3f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("file", type=Path)
    parser.add_argument("--rows", type=int, default=10_000_000)
    options = parser.parse_args()
    if not options.file.exists():
        build_large(options.file, options.rows, wide=10_000)
        start = time.perf_counter()
        with writing(options.file) as connection:
            rebuild_index(connection)
        print(f"Indexed in {time.perf_counter() - start:.1f} s")
    catalogue = hbt_db.open(options.file)
    [(rows,)] = catalogue.sql("SELECT count(*) FROM subhaloes")
    roots = catalogue.sql(
        "SELECT descendant_track_id FROM tracks WHERE fate = 'sunk' GROUP BY 1 ORDER BY count(*), 1"
    ).fetchall()
    print(f"{rows:,} subhaloes\n{'':42}   rows       query   recursive   ratio")
    for label, (track,) in {"typical root": roots[len(roots) // 2], "10,000 progenitors": roots[-1]}.items():
        for name in KINDS:
            print(f"{name + ', ' + label:42}{compare(catalogue, name, track)}", flush=True)


if __name__ == "__main__":
    main()

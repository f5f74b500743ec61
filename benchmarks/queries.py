"""Times a branch history and a whole tree against recursive queries, on a synthetic catalogue.

    python -m benchmarks.queries FILE [--rows 10000000]

FILE is made if it is absent. Both sides run on one open connection and return the same subhaloes; the
recursion is DuckDB's plain WITH RECURSIVE over `links`.
"""

import argparse
import statistics
import time
from pathlib import Path

from hbt_db.catalogue.connection import reading, writing
from hbt_db.catalogue.index import rebuild_index
from hbt_db.catalogue.queries import prepare_query, run_query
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


def timed(work, repeats):
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        table = work()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), sorted(tuple(r.values()) for r in table.select(KEY).to_pylist())


def compare(connection, path, name, track):
    recursive = RECURSIVE.format(track=track, kinds=KINDS[name])
    ours, rows = timed(lambda: prepare_query(connection, path, name, {"track_id": track}).to_arrow_table(), 7)
    theirs, expected = timed(lambda: connection.sql(recursive).to_arrow_table(), 3)
    assert rows == expected
    cold, _ = timed(lambda: run_query(path, name, track_id=track).arrow(), 5)
    return (
        f"{len(rows):7,}{1e3 * ours:9.0f} ms{1e3 * theirs:9.0f} ms{ours / theirs:8.3f}{1e3 * cold:11.0f} ms"
    )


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
    with reading(options.file) as connection:
        [(rows,)] = connection.execute("SELECT count(*) FROM subhaloes").fetchall()
        roots = connection.execute(
            "SELECT descendant_track_id FROM tracks WHERE fate = 'sunk' GROUP BY 1 ORDER BY count(*), 1"
        ).fetchall()
        print(f"{rows:,} subhaloes\n{'':42}   rows       query   recursive   ratio  with opening")
        for label, (track,) in {
            "typical root": roots[len(roots) // 2],
            "10,000 progenitors": roots[-1],
        }.items():
            for name in KINDS:
                print(f"{name + ', ' + label:42}{compare(connection, options.file, name, track)}", flush=True)


if __name__ == "__main__":
    main()

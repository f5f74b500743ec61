"""Queries a catalogue at random moments of its trace, and compares the result with an undisturbed trace's.

python -m benchmarks.reading_meanwhile [RUN] [--queries 20]
"""

import argparse
import random
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.kills import digests, start_trace, trace_for
from hbt_db.resources import EXAMPLE_RUN

QUESTIONS = (
    ("info",),
    ("sql", "SELECT max(snapshot), sum(len(particle_ids)) FROM bound_particles WHERE track_id = 0"),
    ("sql", "SELECT snapshot, count(*) FROM subhaloes GROUP BY ALL"),
    ("sql", "SELECT fate, count(*) FROM tracks GROUP BY ALL"),
)


def seconds_to_answer(path: Path, question: tuple[str, ...], delay: float) -> float:
    time.sleep(delay)
    while not path.exists():
        time.sleep(0.05)
    start = time.perf_counter()
    command = [sys.executable, "-m", "hbt_db", question[0], str(path), *question[1:]]
    subprocess.run(command, stdout=subprocess.DEVNULL, check=True)
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("run", nargs="?", type=Path, default=EXAMPLE_RUN)
    parser.add_argument("--queries", type=int, default=20)
    arguments = parser.parse_args()
    chance = random.Random(0)
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(arguments.queries) as readers:
        undisturbed, queried = Path(scratch, "undisturbed.duckdb"), Path(scratch, "queried.duckdb")
        process = start_trace(arguments.run, undisturbed, [])
        start = time.perf_counter()
        trace_for(None, process)
        alone = time.perf_counter() - start

        process = start_trace(arguments.run, queried, [])
        start = time.perf_counter()
        answers = [
            readers.submit(
                seconds_to_answer, queried, QUESTIONS[k % len(QUESTIONS)], chance.uniform(0, alone)
            )
            for k in range(arguments.queries)
        ]
        trace_for(None, process)
        with_readers = time.perf_counter() - start
        waits = [answer.result() for answer in answers]
        if digests(queried) != digests(undisturbed):
            raise SystemExit("The catalogues differ.")
    print(f"{len(waits)} queries answered, in {statistics.median(waits):.1f} s (at most {max(waits):.1f} s).")
    print(f"The trace took {with_readers:.1f} s instead of {alone:.1f} s, and its tables are the same.")


if __name__ == "__main__":
    main()

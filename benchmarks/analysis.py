"""Times import, match and measure beside the trace of the same run.

    python -m benchmarks.analysis RUN

RUN needs SUBFIND catalogues. All snapshots are used, after one small pass that loads the kernels.
"""

import argparse
import tempfile
import time
from pathlib import Path

import hbt_db
from hbt_db.resources import EXAMPLE_RUN


def time_commands(run: Path, output: Path) -> dict[str, float]:
    marks = [time.perf_counter()]
    catalogue = hbt_db.trace(run, output)
    marks.append(time.perf_counter())
    for command in (
        lambda: catalogue.import_finder(run, finder="subfind"),
        catalogue.match,
        catalogue.measure,
    ):
        command()
        marks.append(time.perf_counter())
    return {name: marks[k + 1] - marks[k] for k, name in enumerate(("trace", "import", "match", "measure"))}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("run", type=Path)
    run = parser.parse_args().run
    with tempfile.TemporaryDirectory() as folder:
        time_commands(EXAMPLE_RUN, Path(folder) / "warm.duckdb")
        seconds = time_commands(run, Path(folder) / "timed.duckdb")
    for name, value in seconds.items():
        print(f"{name:8} {value:7.2f} s  {value / seconds['trace']:5.2f} of the trace")


if __name__ == "__main__":
    main()

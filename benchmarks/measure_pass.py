"""Times `measure`, and a simple property of one's own, beside the trace of the same run.

    python -m benchmarks.measure_pass RUN [--repeats N]

Each is a whole command, start-up included. An uncounted first round loads the kernels and the run.
"""

import argparse
import shutil
import sys
import tempfile
from pathlib import Path

from benchmarks import measuring

PROPERTY = """
def m_30kpc(p):
    return p["mass"][p["x"] ** 2 + p["y"] ** 2 + p["z"] ** 2 < 0.03**2].sum()
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("run", type=Path)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        traced, copy, script = (Path(folder, name) for name in ("traced.duckdb", "copy.duckdb", "own.py"))
        script.write_text(PROPERTY)

        def measure(*options: object) -> measuring.Cost:
            shutil.copy(traced, copy)
            return measuring.measure([sys.executable, "-m", "hbt_db", "measure", copy, *options])

        works = {
            "trace": lambda: measuring.trace(arguments.run, traced),
            "measure": measure,
            "own property": lambda: measure("--properties", script, "--only", "properties"),
        }
        measuring.medians(*works.values(), repeats=1)
        costs = measuring.medians(*works.values(), repeats=arguments.repeats)
        print(f"{measuring.value(traced, 'SELECT count(*) FROM subhaloes'):,} subhaloes")
    for name, cost in zip(works, costs, strict=True):
        time, memory = cost.seconds / costs[0].seconds, cost.peak_bytes / costs[0].peak_bytes
        print(
            f"{name:13} {cost.seconds:6.2f} s ({time:.2f}×)  {cost.peak_bytes / 1e6:6.0f} MB ({memory:.2f}×)"
        )


if __name__ == "__main__":
    main()

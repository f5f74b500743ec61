"""Times `hbt-db --help` and small queries against the import of DuckDB and NumPy alone.

python benchmarks/startup.py CATALOGUE
"""

import argparse
import statistics
import subprocess
import sys
import time


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("catalogue")
    parser.add_argument("--repeats", type=int, default=11)
    options = parser.parse_args()
    hbt_db = ["-m", "hbt_db"]
    from_python = "import hbt_db, sys; hbt_db.open(sys.argv[1]).query('host_mass_function').numpy()"
    commands = {
        "import duckdb, numpy": ["-c", "import duckdb, numpy"],
        "hbt-db --help": [*hbt_db, "--help"],
        "hbt-db sql": [*hbt_db, "sql", options.catalogue, "SELECT count(*) FROM subhaloes"],
        "hbt-db query": [*hbt_db, "query", options.catalogue, "subhalo_mass_function"],
        "a query from Python": ["-c", from_python, options.catalogue],
    }
    seconds = {name: [] for name in commands}
    for _ in range(options.repeats):  # in turn, so that a change in the machine's load affects all alike
        for name, arguments in commands.items():
            start = time.perf_counter()
            subprocess.run([sys.executable, *arguments], check=True, stdout=subprocess.DEVNULL)
            seconds[name].append(time.perf_counter() - start)
    medians = {name: statistics.median(times) for name, times in seconds.items()}
    for name, median in medians.items():
        print(f"{name:22}{median:7.3f} s {median / medians['import duckdb, numpy']:6.2f}×")


if __name__ == "__main__":
    main()

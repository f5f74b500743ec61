"""Time `hbt-db convert` on copies of a Consistent-Trees file, and ytree as it reads the same fields."""

import argparse
import gzip
import sys
import tempfile
from pathlib import Path

import duckdb

from benchmarks.measuring import measure

ID_COLUMNS = (1, 3, 5, 6, 7, 29)
COPIES_PER_FILE = 40

YTREE = """
import sys, ytree
for path in sys.argv[1:]:
    arbor = ytree.load(path)
    for tree in arbor:
        {}
        tree.clear_fields()
"""
READINGS = {
    "ytree, field by field": '[tree["forest", field] for field in arbor.field_list]',
    "ytree, by a private call": "arbor._node_io.get_fields(tree, arbor.field_list, root_only=False)",
}


def write_copies(source: Path, folder: Path, nodes: int) -> list[Path]:
    """Each copy's IDs start with its own number."""
    text = (gzip.open if source.suffix == ".gz" else open)(source, "rt").read()
    header, body = text[: text.index("#tree ")].rstrip().rpartition("\n")[0], text[text.index("#tree ") :]
    lines = []
    for words in map(str.split, body.splitlines()):
        for place in [1] if words[0] == "#tree" else ID_COLUMNS:
            words[place] = words[place] if words[place] == "-1" else f"@{int(words[place]):09}"
        lines.append(" ".join(words) + "\n")
    body, n_trees = "".join(lines), body.count("#tree ")
    copies = range(1000, 1000 + -(-nodes // (len(lines) - n_trees)))
    paths = []
    for start in range(0, len(copies), COPIES_PER_FILE):
        here = copies[start : start + COPIES_PER_FILE]
        paths.append(folder / f"tree_{len(paths)}_0_0.dat")
        with paths[-1].open("w") as file:
            file.write(f"{header}\n{n_trees * len(here)}\n")
            file.writelines(body.replace("@", str(copy)) for copy in here)
    return paths


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trees", type=Path, help="a tree_X_Y_Z.dat, plain or gzipped")
    parser.add_argument("--nodes", type=float, default=1e6)
    parser.add_argument("--ytree", action="store_true", help="time ytree too")
    parser.add_argument("--scratch", type=Path, help="a folder with 1 kB of room for each node")
    given = parser.parse_args()

    with tempfile.TemporaryDirectory(dir=given.scratch) as scratch:
        paths = write_copies(given.trees, Path(scratch), int(given.nodes))
        catalogue = Path(scratch, "converted.duckdb")
        costs = {"hbt-db": measure([sys.executable, "-m", "hbt_db", "convert", scratch, "-o", catalogue])}
        for name, reading in READINGS.items() if given.ytree else ():
            costs[name] = measure([sys.executable, "-c", YTREE.format(reading), *paths])
        with duckdb.connect(catalogue, read_only=True) as connection:
            [(nodes,)] = connection.execute("SELECT count(*) FROM subhaloes").fetchall()
        sizes = [sum(path.stat().st_size for path in each) / 1e9 for each in (paths, [catalogue])]
    print(f"{nodes:,} nodes: {sizes[0]:.2f} GB of text, and a catalogue of {sizes[1]:.2f} GB")
    for name, cost in costs.items():
        print(f"{name:<26}{cost.seconds:7.1f} s{cost.peak_bytes / 1e9:7.2f} GB")


if __name__ == "__main__":
    main()

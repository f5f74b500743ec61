"""Prints the claims of Han et al. (2012) beside our values, as a Markdown table.

    python -m benchmarks.paper_claims BOX CLUSTER COLLISION [--preset paper]

BOX and CLUSTER are a cosmological run and a zoom, both with SUBFIND catalogues, and COLLISION is a run of two
haloes meeting head on. It executes notebooks/4-the-paper.ipynb on the first two, and takes each claim from
the kind of run on which the paper makes it.
"""

import argparse
import os
import tempfile
from pathlib import Path

import pandas as pd

from docs.site.notebooks import ROOT, run

ON_THE_CLUSTER = ("2.2", "2.3", "3.2", "3.4", "3.5", "A", "B", "D")


def claims_on(folder, collision, preset):
    with tempfile.TemporaryDirectory() as work:
        choices = {"HBT_DB_RUN": folder, "HBT_DB_COLLISION": collision, "HBT_DB_PRESET": preset}
        run(ROOT / "notebooks/4-the-paper.ipynb", work, timeout=None, **choices)
        return pd.read_csv(Path(work) / "claims.csv", dtype=str)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name in ("box", "cluster", "collision"):
        parser.add_argument(name, type=os.path.abspath)
    parser.add_argument("--preset", default="default")
    options = parser.parse_args()
    box = claims_on(options.box, options.collision, options.preset)
    cluster = claims_on(options.cluster, options.collision, options.preset)

    claims = pd.concat(
        [box[~box.section.isin(ON_THE_CLUSTER)], cluster[cluster.section.isin(ON_THE_CLUSTER)]]
    )
    rows = claims.sort_values("section", kind="stable").to_numpy()
    for row in (["Section", "Quantity", "Han et al.", "hbt-db"], ["---"] * 4, *rows):
        print(f"| {' | '.join(row)} |")


if __name__ == "__main__":
    main()

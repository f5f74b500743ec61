"""Peak-mass functions and satellite fractions of Consistent-Trees halo lists, side by side.

python -m benchmarks.halo_lists LIST...
"""

import sys

import numpy as np
import pandas as pd

EDGES = 10.0 ** np.array([10.8, 11.2, 11.6, 12.0, 14.0])  # Msun/h


def main(paths):
    for path in paths:
        title = pd.read_csv(path, sep=" ", nrows=0).columns
        names = [name.lstrip("#").rpartition("(")[0] for name in title]
        haloes = pd.read_csv(path, sep=r"\s+", comment="#", names=names)
        bins = haloes.groupby(pd.cut(haloes.Mpeak, EDGES).rename("Mpeak"), observed=False).upid
        table = bins.agg(haloes="size", satellite_fraction=lambda upid: (upid >= 0).mean())
        overall = (haloes.upid[haloes.Mpeak > EDGES[0]] >= 0).mean()
        print(f"{path}\n{table.round(2)}\nSatellite fraction of all these: {overall:.3f}\n")


if __name__ == "__main__":
    main(sys.argv[1:])

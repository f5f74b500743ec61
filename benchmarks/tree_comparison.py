"""A table of docs/validation.md: our trees beside HBT-HERONS's and SUBFIND's on one run.

    python -m benchmarks.tree_comparison RUN HERONS_OUTPUT

RUN is a GADGET-4 run with SUBFIND's catalogues and trees.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

import hbt_db

VARIANTS = {"`frame=core`": {"settings": {"frame": "core"}}, "`paper`": {"preset": "paper"}}


def final_satellites(catalogue: hbt_db.Catalogue) -> list[tuple[float, set[int]]]:
    rows = catalogue.sql(
        """SELECT m_bound, particle_ids[:20] FROM subhaloes JOIN bound_particles USING (snapshot, track_id)
        WHERE rank > 0 AND snapshot = (SELECT max(snapshot) FROM snapshots)"""
    ).fetchall()
    return [(mass, set(core)) for mass, core in rows]


def main() -> None:
    cli = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    cli.add_argument("run", type=Path)
    cli.add_argument("herons", type=Path)
    options = cli.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        ours = hbt_db.trace(options.run, folder / "default.duckdb")
        columns = {"hbt-db": ours.query("tree_quality").fetchall()}
        for k, (label, arguments) in enumerate(VARIANTS.items()):
            columns[label] = (
                hbt_db.trace(options.run, folder / f"{k}.duckdb", **arguments)
                .query("tree_quality")
                .fetchall()
            )
        for label, finder, path in (
            ("HBT-HERONS", "hbt-plus", options.herons),
            ("SUBFIND", "subfind", options.run),
        ):
            ours.import_finder(path, finder=finder)
            columns[label] = ours.query("tree_quality", finder=finder).fetchall()
        print(f"| Measure | Particles | {' | '.join(columns)} |\n" + "|---" * (2 + len(columns)) + "|")
        for rows in zip(*columns.values(), strict=True):
            measure, least = rows[0][0].replace("_", " ").capitalize(), rows[0][1]
            values = " | ".join(f"{row[2]:.4g}" for row in rows)
            print(f"| {measure} | {f'≥ {least}' if least else ''} | {values} |")

        numbers = [number for (number,) in ours.sql("SELECT snapshot FROM snapshots ORDER BY 1").fetchall()]
        sparse = final_satellites(
            hbt_db.trace(options.run, folder / "sparse.duckdb", snapshots=numbers[::-2])
        )
        ratios = [
            other / mass
            for mass, core in final_satellites(ours)
            for other, theirs in sparse
            if len(core & theirs) > 10
        ]
        print(f"\nWith every second snapshot, {len(ratios)} final satellites have a median mass ratio of")
        print(f"{np.median(ratios):.3f}, and a median change of {np.median(abs(np.array(ratios) - 1)):.1%}")


if __name__ == "__main__":
    main()

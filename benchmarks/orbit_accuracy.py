"""How well orbits and orphans stand in for what a poorer trace leaves out.

    python -m benchmarks.orbit_accuracy RUN FOLDER

It traces RUN into FOLDER whole, with every second and every fourth snapshot in each way there is to choose
those, and with min_bound=100. Catalogues that are already there are used as they are.
"""

import sys
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicHermiteSpline

import hbt_db
from hbt_db.measure.orbits.bodies import Space, fetch_bodies
from hbt_db.model.cosmology import MPC_PER_KMS_IN_GYR
from hbt_db.model.periodic import separation
from hbt_db.query.orbit import path_among

# Two traces have the same track where one's most bound particle is among the other's ten most bound.
LEADERS = "SELECT snapshot, track_id, unnest(particle_ids[:10]) AS most_bound_id FROM bound_particles"
EDGES = (0, 0.025, 0.05, 0.1, 0.2, 0.4, 0.8)  # comoving Mpc/h
EDGES_OVER_R200M = (0, 0.1, 0.3, 1, 100)
LATE_SITES = """
SELECT m.track_id, periodic_distance(m, h, box_size) / h.r200m
FROM mock_haloes AS m JOIN hosts AS h USING (snapshot, central_track_id) JOIN snapshots USING (snapshot),
     simulation
WHERE galaxy_type > 0 AND redshift < 1 AND h.r200m > 0
  AND m.m_peak >= 200 * particle_masses[2] AND m.m_boundary = 0
"""


def rows_by_key(catalogue, table):
    rows = catalogue.sql(f"FROM {table} JOIN snapshots USING (snapshot)").arrow().to_pylist()
    return {(row["snapshot"], row["track_id"]): row for row in rows}


def counterparts(catalogue, other):
    leaders = {(snapshot, particle): track for snapshot, track, particle in other.sql(LEADERS)}
    return {
        (snapshot, track): leaders.get((snapshot, particle))
        for snapshot, track, particle in catalogue.sql(
            "SELECT snapshot, track_id, most_bound_id FROM subhaloes"
        )
    }


def vector(row, prefix=""):
    return np.array([row[prefix + axis] for axis in "xyz"])


def relative_state(row, origin, box):
    position = row["scale_factor"] * separation(vector(row), vector(origin), box)
    return position, vector(row, "v") - vector(origin, "v") + row["hubble"] * position


def left_out_positions(whole, half):
    [(box, h)] = whole.sql("SELECT box_size, hubble_param FROM simulation")
    kept = half.sql("SELECT snapshot FROM snapshots ORDER BY 1")["snapshot"].tolist()
    truth, known = rows_by_key(whole, "subhaloes"), rows_by_key(half, "subhaloes")
    cores = rows_by_key(whole, "_orbit_anchors")
    same = counterparts(whole, half)
    with half.connect() as connection:  # read once, where Catalogue.orbit would read for each pair
        bodies = fetch_bodies(connection, "true")
        space = Space.fetch(connection)
    errors = []
    for snapshot, *pair in whole.sql(
        "SELECT snapshot, track_id, central_track_id FROM orbits WHERE r_over_r200m < 1"
    ):
        place = np.searchsorted(kept, snapshot)
        if snapshot in kept or not 0 < place < len(kept):
            continue
        ends = kept[place - 1 : place + 1]
        before, after = ([same.get((end, track)) for track in pair] for end in ends)
        if None in before or before != after or before[0] == before[1]:
            continue
        positions, velocities = zip(
            *(relative_state(known[end, before[0]], known[end, before[1]], box) for end in ends), strict=True
        )
        times = [known[end, before[0]]["time"] for end in ends]
        cubic = CubicHermiteSpline(times, positions, np.array(velocities) * h / MPC_PER_KMS_IN_GYR)
        time = truth[snapshot, pair[0]]["time"]
        wanted, _ = relative_state(truth[snapshot, pair[0]], truth[snapshot, pair[1]], box)
        nearby = bodies[np.isin(bodies["snapshot"], ends)]
        found = path_among(nearby, space, before, time, "The orbit")[0, 1:4]
        shift = vector(cores[snapshot, pair[0]], "d") - vector(cores[snapshot, pair[1]], "d")
        core = wanted + truth[snapshot, pair[0]]["scale_factor"] * shift
        misses = [found - wanted, cubic(time) - wanted, found - core, cubic(time) - core, core - wanted]
        errors.append(np.linalg.norm(misses, axis=1) / np.linalg.norm(wanted))
    *medians, wander = np.median(errors, axis=0)
    print(f"{len(errors)} left-out positions, median error over distance:")
    for name, (ours, hermite) in (("stored positions", medians[:2]), ("cores", medians[2:])):
        print(f"  of {name}: orbit {ours:.3f}, cubic Hermite {hermite:.3f}, ratio {ours / hermite:.2f}")
    print(f"  the stored positions lie {wander:.3f} from the cores")


def lost_satellites(whole, early):
    [(box,)] = whole.sql("SELECT box_size FROM simulation")
    truth, particles = rows_by_key(whole, "subhaloes"), rows_by_key(early, "orphans")
    sites = rows_by_key(early, "mock_haloes")
    same = counterparts(early, whole)
    errors, n_surviving = [], 0
    for key, core in rows_by_key(early, "orphan_states").items():
        resolved = truth.get((core["snapshot"], same[core["last_snapshot"], core["track_id"]]))
        if resolved and resolved["rank"] > 0:
            n_surviving += key in sites
            errors.append(
                [
                    [
                        np.linalg.norm(separation(vector(row), vector(resolved), box)) / resolved["r_half"],
                        np.linalg.norm(vector(row, "v") - vector(resolved, "v")) / resolved["v_max"],
                    ]
                    for row in (core, particles[key])
                ]
            )
    print(f"{len(errors)} orphans that the whole trace resolves, {n_surviving} of them in mock_haloes:")
    for name, (position, velocity) in zip(("core", "one particle"), np.median(errors, axis=0), strict=True):
        print(f"  {name}: median error {position:.2f} of r_half and {velocity:.2f} of v_max")


def twins_in(whole, poorer):
    """For each track of the poorer trace, the whole one's."""
    return {
        track: twin for (_, track), twin in sorted(counterparts(poorer, whole).items()) if twin is not None
    }


def print_ratios(found, expected, edges, unit):
    """Both are rows of a track and a distance. A track has many, so errors come from resampling tracks."""
    tracks = np.union1d(found[:, 0], expected[:, 0])
    ours, true = (np.histogram2d(*rows.T, [[*tracks, np.inf], edges])[0] for rows in (found, expected))
    draws = np.random.default_rng(0).multinomial(len(tracks), np.full(len(tracks), 1 / len(tracks)), 2000)
    errors = np.std(draws @ ours / np.maximum(draws @ true, 1), axis=0)
    for low, high, n, n_true, error in zip(edges, edges[1:], ours.sum(0), true.sum(0), errors, strict=False):
        print(f"  at {low} to {high} {unit}: {n:.0f} over {n_true:.0f} = {n / n_true:.2f} ± {error:.2f}")


def as_twins(rows, twins):
    return np.array([(twins.get(track, -1 - track), distance) for track, distance in rows])


def orphan_counts(whole, early):
    """Sites since z = 1 whose peak is at least twice the higher min_bound."""
    found, expected = (
        as_twins(early.sql(LATE_SITES), twins_in(whole, early)),
        np.array(list(whole.sql(LATE_SITES))),
    )
    print("Sites with min_bound=100 over those of the whole trace:")
    print_ratios(found, expected, EDGES_OVER_R200M, "R200m")
    print("The same, for the tracks whose peak passes the cut in both:")
    in_both = np.intersect1d(found[:, 0], expected[:, 0])
    print_ratios(
        *(rows[np.isin(rows[:, 0], in_both)] for rows in (found, expected)), EDGES_OVER_R200M, "R200m"
    )


def radial_counts(whole, halves):
    """Satellites and orphans about their centrals in the left-out snapshots since z = 2."""
    [(box,)] = whole.sql("SELECT box_size FROM simulation")

    def distances(sites):
        positions = np.column_stack([sites[axis] for axis in "xyz"])
        centrals = positions[np.searchsorted(sites["track_id"], sites["central_track_id"])]
        rows = np.column_stack(
            [sites["track_id"], np.linalg.norm(separation(positions, centrals, box), axis=1)]
        )
        return list(rows[sites["central_track_id"] != sites["track_id"]])

    found, expected = [], []
    for half in halves:
        kept, twins = half.sql("SELECT snapshot FROM snapshots")["snapshot"], twins_in(whole, half)
        for snapshot, redshift in whole.sql("SELECT snapshot, redshift FROM snapshots WHERE redshift < 2"):
            if snapshot not in kept and snapshot < kept.max():
                found += list(as_twins(distances(half.mock(redshift)), twins))
                expected += distances(whole.mock(redshift))
    print("Sites of a mock between every second snapshot over those of the snapshots left out:")
    print_ratios(np.array(found), np.array(expected), EDGES, "Mpc/h")


def pericentre_errors(whole, quarters):
    first = "SELECT track_id, host_track_id, {} FROM passages WHERE kind = 'pericentre' AND number = 1"
    truth = {
        (track, host): distance for track, host, distance in whole.sql(first.format("physical_distance"))
    }
    pairs = []
    for quarter in quarters:
        twins = twins_in(whole, quarter)
        found = quarter.sql(first.format("physical_distance, distance_error, is_well_sampled"))
        pairs += [(truth.get((twins.get(track), twins.get(host))), *rest) for track, host, *rest in found]
    true, distances, errors, flags = np.array([pair for pair in pairs if pair[0]]).T
    is_far_off = np.abs(np.log2(distances / true)) > 1
    print(
        f"{len(true)} first pericentres from every fourth snapshot: "
        f"{np.mean(np.abs(distances - true) < errors):.0%} within distance_error; "
        f"{flags.mean():.0%} well sampled, of which {is_far_off[flags > 0].mean():.1%} are off by a "
        f"factor of 2 ({is_far_off.mean():.1%} of all)"
    )


def main(run, folder):
    def traced(name, **options):
        path = Path(folder) / f"{name}.duckdb"
        catalogue = hbt_db.open(path) if path.exists() else hbt_db.trace(run, path, **options)
        catalogue.measure(only="infalls", run=run)
        return catalogue

    def thinned(name, step):
        return [
            traced(f"{name}{skip or ''}", snapshots=numbers[-1 - skip :: -step][::-1]) for skip in range(step)
        ]

    whole = traced("whole")
    numbers = whole.sql("SELECT snapshot FROM snapshots ORDER BY 1")["snapshot"].tolist()
    halves, early = thinned("half", 2), traced("early", settings={"min_bound": 100})
    left_out_positions(whole, halves[0])
    radial_counts(whole, halves)
    pericentre_errors(whole, thinned("quarter", 4))
    lost_satellites(whole, early)
    orphan_counts(whole, early)


if __name__ == "__main__":
    main(*sys.argv[1:])

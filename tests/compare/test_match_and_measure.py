import shutil
from collections import Counter

import h5py
import numpy as np
import pytest

import hbt_db
from hbt_db.compare.importing import import_finder
from hbt_db.compare.matching import match
from hbt_db.errors import HbtError, HbtWarning
from hbt_db.measure.particles import particles
from hbt_db.measure.running import measure
from hbt_db.resources import EXAMPLE_RUN
from hbt_db.tracing.trace import trace
from tests.compare.reference import distances, example_particles, frame, rows


def lists(path, number):
    return (
        dict(rows(path, f"SELECT track_id, particle_ids FROM bound_particles WHERE snapshot = {number}")),
        dict(
            rows(path, f"SELECT subhalo_id, particle_ids FROM external_particles WHERE snapshot = {number}")
        ),
    )


def correspondences(targets, others):
    owner = {particle: key for key, ids in others.items() for particle in ids}
    found = {}
    for key, ids in targets.items():
        votes, weights = Counter(), 1 / (1 + np.sqrt(np.arange(len(ids))))
        for particle, weight in zip(ids, weights / weights.sum(), strict=True):
            if particle in owner:
                votes[owner[particle]] += weight
        found[key] = votes.most_common(1)[0] if votes else (None, 0)
    return found


def test_matches_equal_a_count_of_votes(compared):
    categories = set()
    for number in (21, 22, 23):
        ours, theirs = lists(compared, number)
        for side, keys, a, b in (
            ("own", "track_id, subhalo_id", ours, theirs),
            ("external", "subhalo_id, track_id", theirs, ours),
        ):
            forth, back = correspondences(a, b), correspondences(b, a)
            stored = rows(
                compared,
                f"""SELECT {keys}, category, n_shared, weight_fraction FROM matches
                    WHERE snapshot = {number} AND side = '{side}'""",
            )
            assert sorted(row[0] for row in stored) == sorted(a)
            for key, other, category, n_shared, weight in stored:
                assert (other, weight) == (forth[key][0], pytest.approx(forth[key][1]))
                assert n_shared == len(set(a[key]) & set(b.get(other, ())))
                assert category == (
                    "unmatched" if other is None else "bilateral" if back[other][0] == key else "unilateral"
                )
                categories.add(category)
    assert len(categories) == 3


@pytest.mark.parametrize("finder", ["hbt-db", "subfind"])
def test_stored_profiles_and_tides_equal_direct_counts(compared, finder):
    ids, positions, _, mass = example_particles(22)
    members = lists(compared, 22)[finder == "subfind"]
    table = (
        "(SELECT track_id AS subhalo_id, * FROM subhaloes)" if finder == "hbt-db" else "external_subhaloes"
    )
    subhaloes = frame(compared, f"FROM {table} WHERE snapshot = 22 AND host_id NOT NULL").set_index(
        "subhalo_id"
    )
    centres = subhaloes[["x", "y", "z"]].astype(float)
    centrals = {row.host_id: row.Index for row in subhaloes[subhaloes["rank"] == 0].itertuples()}
    where = f"WHERE snapshot = 22 AND finder = '{finder}'"
    sizes, profiles = (
        frame(compared, f"FROM sizes {where}"),
        frame(compared, f"FROM profiles {where} ORDER BY bin"),
    )

    assert sorted(sizes.subhalo_id) == sorted(subhaloes.index[subhaloes["rank"] > 0])
    assert set(profiles.subhalo_id) == {each for each in members if len(members[each]) >= 100}
    assert sizes.subhalo_id.isin(profiles.subhalo_id).any()
    for size in sizes.itertuples():
        is_own, centre = np.isin(ids, members[size.subhalo_id]), centres.loc[size.subhalo_id].to_numpy()
        shells = profiles[profiles.subhalo_id == size.subhalo_id]
        edges = np.append(0, shells.r_outer)
        radii, volumes = distances(positions, centre), 4 / 3 * np.pi * np.diff(edges**3)
        for chosen, name in ((is_own, "bound"), (~is_own, "background")) if len(shells) else ():
            counts = np.histogram(radii[chosen], edges)[0]
            np.testing.assert_array_equal(shells[f"n_{name}"], counts)
            np.testing.assert_allclose(shells[f"density_{name}"], counts * mass / volumes, rtol=1e-5)

        origin = centres.loc[centrals[subhaloes.host_id[size.subhalo_id]]].to_numpy()
        d = distances(centre, origin)
        inner, within, outer = (
            mass * np.sum(distances(positions[~is_own], origin) <= d * f) for f in (1 / 1.2, 1, 1.2)
        )
        slope = np.log(outer / inner) / np.log(1.44)
        r_tidal = d * np.cbrt(is_own.sum() * mass / (2 - slope) / within) if slope < 2 else np.nan
        assert (size.distance, size.m_enclosed, size.r_tidal) == pytest.approx(
            (d, within, r_tidal), rel=1e-4, nan_ok=True
        )
    assert (sizes.r_eq <= sizes.r_eq_002)[sizes.r_eq.notna()].all()


def test_repeating_changes_nothing(compared, tmp_path):
    path = shutil.copy(compared, tmp_path / "again.duckdb")
    match(path, "subfind", snapshots=23)
    measure(path, snapshots=[23])

    for table in ("matches", "sizes", "profiles"):
        assert rows(path, f"FROM {table} ORDER BY ALL") == rows(compared, f"FROM {table} ORDER BY ALL")
    assert hbt_db.open(path).check() == []
    commands = rows(path, "SELECT command FROM commands WHERE finished NOT NULL ORDER BY command_id")
    assert [name for (name,) in commands] == ["trace", "import", "match", "measure", "match", "measure"]


def test_match_names_what_it_can_match(catalogue):
    with pytest.raises(HbtError, match="no other finder has been imported"):
        match(catalogue)
    for label in ("first", "second"):
        import_finder(catalogue, EXAMPLE_RUN, finder="subfind", label=label, snapshots=23)
    for label in (None, "third"):
        with pytest.raises(HbtError, match="Name one of: first, second"):
            match(catalogue, label)
    with pytest.raises(HbtError, match="no particle lists in snapshot 22"):
        match(catalogue, "first", snapshots="22:23")


def test_stripped_particles_can_be_followed(compared):
    [(track, infall)] = rows(
        compared,
        """SELECT track_id, last_isolation_snapshot FROM tracks JOIN subhaloes USING (track_id)
           WHERE snapshot = 22 AND last_isolation_snapshot < 22
           ORDER BY tracks.m_peak - m_bound DESC LIMIT 1""",
    )
    found = particles(compared, 22, track_id=track, members_at=infall)

    ids, positions, velocities, mass = example_particles(22)
    places = np.argsort(ids)[np.searchsorted(np.sort(ids), found["particle_id"])]
    owner = {particle: key for key, members in lists(compared, 22)[0].items() for particle in members}
    assert found["particle_id"].tolist() == lists(compared, infall)[0][track]
    assert found["track_id"].tolist() == [owner.get(particle) for particle in found["particle_id"].tolist()]
    assert len(set(found["track_id"].tolist())) > 1
    assert distances(np.column_stack([found[axis] for axis in "xyz"]), positions[places]).max() < 1e-5
    np.testing.assert_allclose(found["vy"], velocities[places, 1], rtol=1e-5)
    np.testing.assert_allclose(found["mass"], mass, rtol=1e-6)


def test_particles_by_id(compared):
    with pytest.warns(HbtWarning, match="1 of the 4 IDs"):
        assert particles(compared, ids=[7, 2**64 - 1, 3, 7])["particle_id"].tolist() == [7, 3, 7]
    assert len(particles(compared, ids=[])["x"]) == 0
    assert len(particles(compared)["x"]) == 32**3
    for arguments, message in (
        ({"ids": [1.5]}, "not particle IDs"),
        ({"ids": [-1]}, "not particle IDs"),
        ({"track_id": 10**6}, "Choose track_id= from: 0-"),
        ({"track_id": 100, "snapshot": 0}, "not resolved in snapshot 0"),
        ({"snapshot": 24}, "among 0-23"),
        ({"ids": [1], "track_id": 0}, "one of them"),
    ):
        with pytest.raises(HbtError, match=message):
            particles(compared, **arguments)


def test_a_moved_run_is_asked_for_and_a_wrong_one_refused(run_copy, tmp_path):
    path = trace(run_copy, tmp_path / "moved.duckdb")
    moved = run_copy.rename(tmp_path / "elsewhere")
    with pytest.raises(HbtError, match=r"no longer there(?s:.*)--run"):
        particles(path, track_id=0)
    assert set(particles(path, track_id=0, run=moved)["track_id"]) == {0}

    with h5py.File(moved / "snapshot_023.hdf5", "r+") as file:
        file["PartType1/Coordinates"][...] = file["PartType1/Coordinates"][...] + 0.002
    for call in (particles, measure):
        with pytest.raises(HbtError, match=r"not the run traced .* lie elsewhere in snapshot 23"):
            call(path, run=moved)
    assert rows(path, "SELECT DISTINCT snapshot FROM profiles ORDER BY 1") == [(21,), (22,)]


def test_lists_that_were_not_kept(tmp_path):
    path = trace(
        EXAMPLE_RUN, tmp_path / "lean.duckdb", snapshots="21:23", settings={"particle_lists": "last"}
    )
    import_finder(path, EXAMPLE_RUN, finder="subfind")

    for command in (match, measure):
        with pytest.raises(HbtError, match="lists of snapshot 22 were not kept"):
            command(path, snapshots="22:23")
        with pytest.warns(HbtWarning, match="skipping snapshots 21-22"):
            assert command(path) == [23]
    with pytest.raises(HbtError, match="track 0 in snapshot 21 was not kept"):
        particles(path, 21, track_id=0)
    with pytest.raises(HbtError, match="were not kept"):
        particles(path, 21, ids=[1])

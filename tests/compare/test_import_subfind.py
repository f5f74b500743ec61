import json
import shutil

import h5py
import numpy as np
import pytest

import hbt_db
from hbt_db.compare.finders import base, subfind_members
from hbt_db.compare.finders.subfind_members import _members
from hbt_db.compare.importing import import_finder
from hbt_db.compare.matching import match
from hbt_db.errors import HbtError, HbtWarning
from hbt_db.progress import ProgressDisplay
from hbt_db.resources import EXAMPLE_RUN
from tests.compare.reference import dataset, example_particles, frame, rows

TABLES = ("snapshots", "hosts", "subhaloes", "particles", "links")


def imported(path, where="true"):
    return {
        table: rows(
            path,
            f"FROM external_{table} WHERE {where} ORDER BY ALL",
        )
        for table in TABLES
    }


@pytest.mark.parametrize("number", [8, 23])
def test_members_have_the_catalogued_mass_and_velocity(compared, number):
    ids, _, velocities, mass = example_particles(number)
    tab = f"fof_subhalo_tab_{number:03}.hdf5"
    found = frame(
        compared,
        f"""FROM external_subhaloes JOIN external_particles USING (finder, snapshot, subhalo_id)
            WHERE snapshot = {number} ORDER BY subhalo_id""",
    )
    starts, lengths = dataset("Subhalo/SubhaloOffsetType", tab)[:, 1], dataset("Subhalo/SubhaloLen", tab)

    assert list(found.subhalo_id) == list(range(len(starts)))
    assert list(found.host_id) == list(dataset("Subhalo/SubhaloGroupNr", tab))
    assert list(found["rank"]) == list(dataset("Subhalo/SubhaloRankInGr", tab))
    np.testing.assert_allclose(found[["x", "y", "z"]], dataset("Subhalo/SubhaloPos", tab), rtol=1e-6)
    np.testing.assert_allclose(found.m_bound, lengths * mass, rtol=1e-5)
    for row, start, length in zip(found.itertuples(), starts, lengths, strict=True):
        assert list(row.particle_ids) == list(ids[start : start + length])
        assert (row.vx, row.vy, row.vz) == pytest.approx(
            velocities[start : start + length].mean(axis=0), abs=0.5
        )


def half_mass_radii(number):
    """Comoving, from each subhalo's own particles."""
    _, positions, _, _ = example_particles(number)
    tab = f"fof_subhalo_tab_{number:03}.hdf5"
    starts, lengths = dataset("Subhalo/SubhaloOffsetType", tab)[:, 1], dataset("Subhalo/SubhaloLen", tab)
    radii = []
    for start, length, centre in zip(starts, lengths, dataset("Subhalo/SubhaloPos", tab), strict=True):
        offsets = (positions[start : start + length] - centre + 4) % 8 - 4
        radii.append(np.median(np.linalg.norm(offsets, axis=1)))
    return np.array(radii)


def test_radii_are_comoving_and_types_are_split(compared):
    found = frame(compared, "FROM external_subhaloes WHERE snapshot = 8 ORDER BY subhalo_id")  # z = 2.2
    assert np.median(found.r_half / half_mass_radii(8)) == pytest.approx(1, abs=0.02)
    by_type = rows(
        compared,
        """SELECT DISTINCT n_bound_by_type = [0, n_bound], m_bound_by_type = [0, m_bound],
                  r_half_by_type IS NOT DISTINCT FROM [NULL, r_half], m_star, r_half_star, sfr
           FROM external_subhaloes""",
    )
    assert by_type == [(True, True, True, 0, None, None)]
    r_max = rows(
        compared,
        """SELECT median(e.r_max / s.r_max) FROM subhaloes AS s
           JOIN external_subhaloes AS e USING (snapshot, host_id, rank) WHERE snapshot = 8""",
    )
    assert r_max[0][0] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(("renamed", "with_speeds"), [(True, True), (False, True), (True, False)])
def test_comoving_radii_are_told_by_their_values_or_else_by_arepos_names(
    example_catalogue, tmp_path, renamed, with_speeds
):
    tab = shutil.copy(EXAMPLE_RUN / "fof_subhalo_tab_008.hdf5", tmp_path)
    with h5py.File(tab, "r+") as file:
        subhalo = file["Subhalo"]
        subhalo["SubhaloHalfmassRad"][...] /= file["Header"].attrs["Time"]
        if renamed:
            subhalo.move("SubhaloGroupNr", "SubhaloGrNr")
            del subhalo["SubhaloRankInGr"]
        if not with_speeds:
            del subhalo["SubhaloVmax"]
    shutil.copy(EXAMPLE_RUN / "snapshot_008.hdf5", tmp_path)
    catalogue = shutil.copy(example_catalogue, tmp_path / "copy.duckdb")
    import_finder(catalogue, tmp_path, finder="subfind", snapshots=8)
    found = frame(catalogue, "SELECT r_half FROM external_subhaloes ORDER BY subhalo_id")
    assert np.median(found.r_half / half_mass_radii(8)) == pytest.approx(1, abs=0.02)


def test_hosts_agree_with_ours(compared):
    ratios = frame(
        compared,
        """SELECT e.m_fof / h.m_fof, e.m200c / h.m200c, e.r200m / h.r200m,
                  e.m_vir / h.m_vir, e.r_vir / h.r_vir
           FROM external_hosts AS e JOIN hosts AS h USING (snapshot, host_id) WHERE h.n_particles >= 300""",
    )
    assert ratios.median().tolist() == pytest.approx([1] * 5, abs=0.015)


def test_links_are_those_of_the_trees(compared):
    names = ("SnapNum", "SubhaloNr", "TreeID", "TreeIndex", "TreeDescendant", "TreeMainProgenitor")
    halos = {
        (row[2], row[3]): row
        for row in zip(*(dataset(f"TreeHalos/{n}", "trees.hdf5").tolist() for n in names), strict=True)
    }
    expected = {
        (*halo[:2], *halos[tree, halo[4]][:2], "main" if halos[tree, halo[4]][5] == index else "merger")
        for (tree, index), halo in halos.items()
        if halo[4] >= 0
    }
    links = (
        "SELECT snapshot, subhalo_id, descendant_snapshot, descendant_subhalo_id, kind FROM external_links"
    )
    assert sorted(rows(compared, links)) == sorted(expected)
    subhaloes = frame(compared, "FROM external_subhaloes ORDER BY snapshot")
    assert subhaloes.m_peak.equals(subhaloes.groupby("track_id").m_bound.cummax())


def test_links_bridge_the_snapshots_that_are_left_out(compared, catalogue):
    import_finder(catalogue, EXAMPLE_RUN, finder="subfind", snapshots="3:23:5")

    links = "SELECT snapshot, subhalo_id, descendant_snapshot, descendant_subhalo_id FROM external_links"
    step = {link[:2]: link[2:] for link in rows(compared, links)}
    expected = set()
    for node in rows(catalogue, "SELECT snapshot, subhalo_id FROM external_subhaloes"):
        later = step.get(node)
        while later and later[0] % 5 != 3:
            later = step.get(later)
        expected |= {node + later} if later else set()
    assert sorted(rows(catalogue, links)) == sorted(expected)


def test_importing_in_steps_or_again_gives_the_same_rows(compared, catalogue):
    for snapshots in ("22:23", "20:22"):
        import_finder(catalogue, EXAMPLE_RUN, finder="subfind", snapshots=snapshots)
        match(catalogue)
    import_finder(catalogue, EXAMPLE_RUN, finder="subfind", snapshots=23)

    assert imported(catalogue) == imported(compared, where="snapshot >= 20")
    assert rows(catalogue, "SELECT DISTINCT snapshot FROM matches ORDER BY 1") == [
        (n,) for n in range(20, 24)
    ]
    [(inputs,)] = rows(catalogue, "SELECT arg_max(inputs, command_id) FROM commands WHERE finished NOT NULL")
    assert json.loads(inputs)["snapshots"] == [23]


def as_arepo_in_parts(path):
    """Rewrite a catalogue in three parts, the first empty, with AREPO's names and no offsets."""
    folder = path.parent / f"groups_{path.stem[-3:]}"
    folder.mkdir()
    with h5py.File(path) as whole:
        for part in range(3):
            with h5py.File(folder / f"{path.stem}.{part}.hdf5", "w") as file:
                header = file.create_group("Header").attrs
                header.update(NumFiles=3, Time=whole["Header"].attrs["Time"])
                for table, counter in (("Group", "Ngroups"), ("Subhalo", "Nsubgroups")):
                    total = len(whole[f"{table}/{table}Len"])
                    start, stop = [0, 0, 7, total][part : part + 2]
                    header.update({f"{counter}_ThisFile": stop - start, f"{counter}_Total": total})
                    group = file.create_group(table)
                    for name, values in whole[table].items() if stop else ():
                        if not name.endswith(("OffsetType", "RankInGr")):
                            group[name.replace("GroupNr", "GrNr")] = values[start:stop]
    path.unlink()


def test_catalogues_in_parts_and_a_folder_of_their_own(compared, catalogue, run_copy):
    for path in run_copy.glob("fof_*"):
        as_arepo_in_parts(path)
    for path in run_copy.glob("snapshot_*"):
        path.unlink()

    import_finder(catalogue, run_copy, finder="subfind", snapshots="21:23")

    assert imported(catalogue) == imported(compared, where="snapshot >= 21")


def test_without_trees_there_are_no_tracks(catalogue, run_copy):
    (run_copy / "trees.hdf5").unlink()
    with pytest.warns(HbtWarning, match="our snapshot 0-20; skipping"):
        import_finder(catalogue, run_copy, finder="subfind", label="SUBFIND's $x")

    assert rows(catalogue, "SELECT DISTINCT finder, track_id, m_peak FROM external_subhaloes") == [
        ("SUBFIND's $x", None, None)
    ]
    assert rows(catalogue, "SELECT DISTINCT has_links FROM external_snapshots") == [(False,)]


def test_types_are_interleaved_behind_the_most_bound_particle():
    ids = np.array([10, 11, 20, 21, 22, 23], np.uint64)
    members, _ = _members(ids, np.array([[0, 2]]), np.array([[2, 4]]), np.array([10], np.uint64))
    assert members.tolist() == [10, 20, 21, 22, 11, 23]


def edited(file, name, change):
    def damage(folder):
        with h5py.File(folder / file, "r+") as opened:
            opened[name][...] = change(opened[name][...])

    return damage


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda run: (run / "fof_subhalo_tab_023.hdf5").write_bytes(b"cut"), "fof_subhalo_tab_023"),
        (
            lambda run: shutil.copy(run / "fof_subhalo_tab_022.hdf5", run / "fof_subhalo_tab_023.hdf5"),
            "not those of the catalogue",
        ),
        (edited("fof_subhalo_tab_023.hdf5", "Group/GroupNsubs", lambda n: n + 1), "does not add up"),
        (
            edited("trees.hdf5", "TreeHalos/TreeDescendant", lambda n: n + 10**6),
            r"row 1 \(halo 0\): its descendant is not in",
        ),
        (lambda run: [path.unlink() for path in run.glob("[ft]*")], "no SUBFIND catalogues"),
        (lambda run: (run / "snapshot_022.hdf5").write_bytes(b"cut"), "snapshot_022"),
        (shutil.rmtree, "no such file"),
    ],
)
def test_bad_input_leaves_the_earlier_import_whole(compared, tmp_path, run_copy, damage, message):
    catalogue = shutil.copy(compared, tmp_path / "copy.duckdb")
    damage(run_copy)

    with pytest.raises(HbtError, match=message):
        import_finder(catalogue, run_copy, finder="subfind", snapshots="21:23")

    for table in ("commands", "external_subhaloes", "matches"):
        assert rows(catalogue, f"FROM {table} ORDER BY ALL") == rows(compared, f"FROM {table} ORDER BY ALL")


def test_an_import_that_fails_keeps_its_snapshots_and_resumes_in_pieces(
    compared, catalogue, run_copy, monkeypatch
):
    flip = edited("fof_subhalo_tab_023.hdf5", "Subhalo/SubhaloIDMostbound", np.flip)
    flip(run_copy)
    with pytest.raises(HbtError, match="its own most bound particle"):
        import_finder(catalogue, run_copy, snapshots="21:23")
    assert rows(catalogue, "SELECT snapshot, has_links FROM external_snapshots") == [(21, False), (22, False)]

    flip(run_copy)
    monkeypatch.setattr(subfind_members, "_PARTICLES_AT_ONCE", 5000)
    monkeypatch.setattr(base, "_IDS_AT_ONCE", 700)
    done = []
    monkeypatch.setattr(ProgressDisplay, "over", lambda _, numbers: done.extend(numbers) or numbers)
    import_finder(catalogue, run_copy, snapshots="21:23")

    assert done == [23]
    assert imported(catalogue) == imported(compared, where="snapshot >= 21")


def test_a_run_that_moves_or_gains_trees_keeps_what_was_imported(compared, catalogue, run_copy, tmp_path):
    trees = (run_copy / "trees.hdf5").rename(tmp_path / "trees.hdf5")
    import_finder(catalogue, run_copy, snapshots=21)
    match(catalogue)
    moved = run_copy.rename(tmp_path / "moved")
    for path in moved.glob("*_021.hdf5"):
        path.unlink()
    import_finder(catalogue, moved, snapshots=22)
    trees.rename(moved / "trees.hdf5")
    import_finder(catalogue, moved, snapshots=23)

    assert imported(catalogue) == imported(compared, where="snapshot >= 21")
    assert rows(catalogue, "FROM matches") == rows(compared, "FROM matches WHERE snapshot = 21")
    assert hbt_db.open(catalogue).check() == []


def test_trees_that_differ_in_any_snapshot_that_is_held_are_another_source(catalogue, tmp_path):
    trees = shutil.copyfile(EXAMPLE_RUN / "trees.hdf5", tmp_path / "trees.hdf5")
    import_finder(catalogue, trees, snapshots="20:22")
    is_changed = dataset("TreeHalos/SnapNum", "trees.hdf5") == 20
    edited("trees.hdf5", "TreeHalos/SubhaloMass", lambda masses: masses * (1 + is_changed))(tmp_path)

    with pytest.raises(HbtError, match=r"other subhaloes than .* in snapshot 20"):
        import_finder(catalogue, trees, snapshots=23)


def test_without_lists_positions_give_the_matches_that_particles_do(compared, catalogue, tmp_path):
    (tmp_path / "trees").mkdir()
    import_finder(catalogue, shutil.copy(EXAMPLE_RUN / "trees.hdf5", tmp_path / "trees"), snapshots="21:23")
    match(catalogue)

    pairs = "SELECT snapshot, track_id, subhalo_id FROM matches WHERE category = 'bilateral' AND side = 'own'"
    by_place, by_particles = set(rows(catalogue, pairs)), set(rows(compared, pairs))
    assert len(by_place & by_particles) > 0.97 * len(by_place | by_particles)
    assert rows(catalogue, "SELECT DISTINCT n_shared FROM matches") == [(None,)]
    assert hbt_db.open(catalogue).check() == []

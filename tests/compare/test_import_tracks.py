"""Finders that keep tracks: HBT+, HBT-HERONS and hbt-db itself."""

import shutil

import h5py
import numpy as np
import pytest

import hbt_db
from hbt_db.compare import importing
from hbt_db.compare.importing import import_finder
from hbt_db.compare.matching import match
from hbt_db.errors import HbtError, HbtWarning
from hbt_db.measure.running import measure
from hbt_db.resources import EXAMPLE_RUN
from hbt_db.tracing.trace import trace
from tests.compare.reference import frame, rows
from tests.compare.test_import_subfind import imported

NUMBERS = range(18, 24)
COLUMNS = (
    "snapshot, track_id, host_id, rank, n_bound, m_bound, x, y, z, vx, vy, vz, v_max, r_half, most_bound_id"
)
LINKS = "snapshot, track_id, descendant_snapshot, descendant_track_id, kind"


def write_subsnaps(catalogue, folder, layout):
    """Our subhaloes in the peers' layouts: in kpc/h, shuffled, and with rows for merged tracks."""
    for number in NUMBERS:
        [(a,)] = rows(catalogue, f"SELECT scale_factor FROM snapshots WHERE snapshot = {number}")
        table = frame(
            catalogue,
            f"""SELECT * EXCLUDE host_id, coalesce(host_id, -1) AS host_id, -1 AS target
                FROM subhaloes JOIN bound_particles USING (snapshot, track_id) WHERE snapshot = {number}
                UNION ALL BY NAME
                SELECT track_id, {int(layout == "plus")} AS n_bound, descendant_track_id AS target,
                       -1 AS host_id, 0 AS rank, 0::UBIGINT AS most_bound_id, []::UBIGINT[] AS particle_ids
                FROM links WHERE kind = 'merger' AND descendant_snapshot <= {number}""",
        ).sample(frac=1, random_state=number)
        columns = {
            "TrackId": table.track_id.to_numpy("i4"),
            "Nbound": table.n_bound.to_numpy("i4"),
            "Mbound": table.m_bound.to_numpy() / 1e10,
            "HostHaloId": table.host_id.to_numpy("i4"),
            "Rank": table["rank"].to_numpy("i4"),
            "VmaxPhysical": table.v_max.to_numpy(),
            "RHalfComoving": table.r_half.to_numpy(float) * 1000,
            "ComovingMostBoundPosition": table[["x", "y", "z"]].to_numpy(float) * 1000 - 8000,
            "PhysicalAverageVelocity": table[["vx", "vy", "vz"]].to_numpy(),
            "MostBoundParticleId": table.most_bound_id.to_numpy("i4"),
            "SinkTrackId": table.target.to_numpy("i4"),
        }
        if layout != "plus":  # HERONS may name the target of a track that sinks in SinkTrackId alone
            sinks = columns["TrackId"] % 2 == 0
            columns["DescendantTrackId"] = np.where(sinks, -1, columns["SinkTrackId"])
            columns["SinkTrackId"] = np.where(sinks, columns["SinkTrackId"], -1)
        lists = [np.array(ids, "i4") for ids in table.particle_ids]
        parts = {
            "plus": {f"SubSnap_{number:03}.hdf5": slice(None)},
            "sorted": {f"OrderedSubSnap_{number:03}.hdf5": slice(None)},
            "herons": {
                f"{number:03}/SubSnap_{number:03}.{k}.hdf5": slice(9 * k, None if k == 11 else 9 * k + 9)
                for k in range(12)
            },
        }[layout]
        for name, part in parts.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            with h5py.File(folder / name, "w") as file:
                file["Cosmology/ScaleFactor"] = np.float32([a])
                file["Cosmology/OmegaM0"], file["Cosmology/OmegaLambda0"] = np.float32([[0.3], [0.7]])
                if layout == "plus":
                    (folder / "Parameters.log").write_bytes(
                        b"MassInMsunh 1e+10\r\nLengthInMpch 0.001\r\nVelInKmS 1"
                    )
                else:
                    file["NumberOfFiles"], file["NumberOfSubhalosInAllFiles"] = [len(parts)], [len(table)]
                    for unit, value in (
                        ("MassInMsunh", 1.0002968e10),
                        ("LengthInMpch", 1e-3),
                        ("VelInKmS", 1),
                    ):
                        file[f"Units/{unit}"] = np.float32([value])
                if layout == "sorted":
                    file.create_group("Subhalos").update(columns)
                    file["Particles/ParticleIDs"] = np.concatenate(lists)
                    continue
                kinds = [(name, values.dtype, values.shape[1:]) for name, values in columns.items()]
                file["Subhalos"] = np.rec.fromarrays([values[part] for values in columns.values()], kinds)
                stored = file.create_dataset("SubhaloParticles", len(lists[part]), h5py.vlen_dtype("i4"))
                for row, ids in enumerate(lists[part]):
                    stored[row] = ids
    return folder


@pytest.mark.parametrize("layout", ["plus", "herons", "sorted"])
def test_subsnap_files_give_back_what_was_written(catalogue, tmp_path, layout):
    folder = write_subsnaps(catalogue, tmp_path / "subs", layout)

    assert import_finder(catalogue, folder, finder="hbt-plus", snapshots=NUMBERS) == "hbt-plus"

    def both(columns, ours, theirs, where="true"):
        return [
            frame(catalogue, f"SELECT {columns} FROM {t} WHERE snapshot >= 18 AND {where} ORDER BY 1, 2")
            for t in (ours, theirs)
        ]

    ours, theirs = both(COLUMNS, "subhaloes", "external_subhaloes")
    np.testing.assert_allclose(theirs.astype(float), ours.astype(float), rtol=1e-6, atol=1e-9)
    ours, theirs = both(LINKS, "links", "external_links", "kind <> 'splinter'")
    assert theirs.equals(ours) and "merger" in set(ours.kind)
    ours, theirs = both("snapshot, track_id, particle_ids::TEXT", "bound_particles", "external_particles")
    assert theirs.equals(ours)
    ours, theirs = both("snapshot, host_id, m200c", "hosts", "external_hosts", "m200c > 0")
    assert theirs.equals(ours)
    assert hbt_db.open(catalogue).check() == []


@pytest.mark.parametrize(
    ("layout", "name", "message"),
    [
        ("herons", "020/SubSnap_020.10.hdf5", r"SubSnap_020\.10\.hdf5: not found, but .* 12 parts"),
        ("plus", "Parameters.log", "states no units"),
    ],
)
def test_a_missing_file_is_named(catalogue, tmp_path, layout, name, message):
    (write_subsnaps(catalogue, tmp_path, layout) / name).unlink()
    with pytest.raises(HbtError, match=message):
        import_finder(catalogue, tmp_path, finder="hbt-plus")


def test_our_own_catalogue_comes_back_whole(catalogue, example_catalogue):
    assert import_finder(catalogue, example_catalogue, finder="hbt-db") == "example"
    match(catalogue, "hbt-db", snapshots=23)

    for columns, table in ((f"{COLUMNS}, m_peak, v_peak", "subhaloes"), (LINKS, "links")):
        ours, theirs = (
            rows(catalogue, f"SELECT {columns} FROM {t} ORDER BY ALL") for t in (table, f"external_{table}")
        )
        assert theirs == ours
    assert rows(catalogue, "SELECT DISTINCT category, track_id = subhalo_id FROM matches") == [
        ("bilateral", True)
    ]


@pytest.mark.parametrize(
    ("finder", "steps"), [("hbt-plus", [19, 20, 22, 23]), ("hbt-db", [6, 9, 12, 13, 17, 23])]
)
def test_a_later_snapshot_is_added_without_reading_those_that_are_held(
    catalogue, example_catalogue, tmp_path, monkeypatch, finder, steps
):
    source = example_catalogue if finder == "hbt-db" else write_subsnaps(catalogue, tmp_path / "subs", "plus")
    at_once = shutil.copy(catalogue, tmp_path / "at_once.duckdb")
    import_finder(at_once, source, snapshots=steps)
    read, stage = set(), importing.stage

    def watched(source):
        stage(source)
        read.update(source.connection.sql("SELECT snapshot FROM their_haloes").fetchnumpy()["snapshot"])

    monkeypatch.setattr(importing, "stage", watched)
    for count in range(1, len(steps) + 1):
        read.clear()
        import_finder(catalogue, source, snapshots=steps[:count])
        assert read & set(steps[: count - 1]) == set(steps[: count - 1][-1:])

    assert imported(catalogue) == imported(at_once)
    earlier = steps[0] + 2  # between two that are held, so links must be led through it
    import_finder(catalogue, source, snapshots=earlier)
    import_finder(at_once, source, snapshots=sorted([*steps, earlier]), replace=True)
    assert imported(catalogue) == imported(at_once)


@pytest.mark.slow
def test_a_twin_is_paired_by_scale_factor_and_not_measured(story, tmp_path):
    giant, dwarf = story.add_halo(300), story.add_halo(60, first_id=2**63)
    for number, a in enumerate([0.8, 0.85, 0.9]):
        story.snapshot(a, number)
    giant.centre += 0.01
    dwarf.centre += 0.01
    for number, a in ((10, 0.8001), (11, 0.87), (12, 0.9)):
        story.snapshot(a, number)
    ours, twin = (
        trace(story.snapshots[:3], tmp_path / "a.duckdb"),
        trace(story.snapshots[3:], tmp_path / "b.duckdb"),
    )

    with pytest.warns(HbtWarning, match="twin run"), pytest.warns(HbtWarning, match="our snapshot 1;"):
        import_finder(ours, twin, finder="hbt-db", label="twin")
    match(ours, "twin")
    with pytest.warns(HbtWarning, match="not measuring 'twin'"):
        measure(ours, run=story.snapshots[:3])

    assert rows(ours, "SELECT snapshot, source_snapshot, same_run FROM external_snapshots") == [
        (0, 10, False),
        (2, 12, False),
    ]
    assert rows(ours, "SELECT DISTINCT snapshot, descendant_snapshot FROM external_links") == [(0, 2)]
    assert rows(ours, "SELECT category, count(*) FROM matches GROUP BY ALL") == [("bilateral", 8)]
    assert rows(ours, "SELECT DISTINCT finder FROM profiles") == [("hbt-db",)]
    with pytest.raises(HbtError, match=r"another simulation: a box of 8 Mpc/h .* 50 Mpc/h"):
        import_finder(ours, EXAMPLE_RUN, finder="subfind")


def test_labels_and_finders_are_checked(catalogue, example_catalogue):
    import_finder(catalogue, EXAMPLE_RUN, finder="subfind", snapshots=23)
    for path, options, message in (
        (EXAMPLE_RUN, {"finder": "ahf"}, "Choose consistent-trees, sublink, subfind"),
        (EXAMPLE_RUN, {"finder": "hbt-plus"}, "holds no SubSnap"),
        (EXAMPLE_RUN, {"finder": "subfind", "label": "hbt-db"}, "own subhaloes"),
        (EXAMPLE_RUN, {"finder": "subfind", "snapshots": "99"}, "0-23"),
        (catalogue, {"finder": "hbt-db"}, "into itself"),
        (example_catalogue, {"finder": "hbt-db", "label": "subfind"}, "already holds a subfind"),
    ):
        with pytest.raises(HbtError, match=message):
            import_finder(catalogue, path, **options)


def test_another_source_under_one_label_is_refused_until_it_replaces_the_first(catalogue, tmp_path):
    variant = trace(EXAMPLE_RUN, tmp_path / "variant.duckdb", snapshots="20:21")
    import_finder(catalogue, variant, snapshots="20:21")
    match(catalogue)
    before = rows(catalogue, "FROM matches")
    for snapshots, message in (
        ("22:23", "holds snapshot 20-21, which the trees"),
        ("20:23", "other subhaloes"),
    ):
        variant.unlink()
        trace(EXAMPLE_RUN, variant, snapshots=snapshots, settings={"min_bound": 60})
        with pytest.raises(HbtError, match=message):
            import_finder(catalogue, variant, snapshots="22:23")
    assert rows(catalogue, "FROM matches") == before

    import_finder(catalogue, variant, snapshots="22:23", replace=True)

    held = "SELECT min(snapshot), min(n_bound) >= 60, (SELECT count(*) FROM matches) FROM external_subhaloes"
    assert rows(catalogue, held) == [(22, True, 0)]

"""Whole catalogues from the files of GADGET-4, Consistent-Trees, SubLink and HBT+."""

import gzip
import shutil

import h5py
import numpy as np
import pandas as pd
import pytest
import ytree

import hbt_db
from hbt_db.compare import converting
from hbt_db.compare.converting import convert
from hbt_db.errors import HbtError, HbtWarning
from hbt_db.export import export
from hbt_db.resources import EXAMPLE_RUN
from tests.compare.reference import assert_equals_ytree, dataset, frame, rows
from tests.compare.test_import_subfind import half_mass_radii
from tests.compare.test_import_tracks import COLUMNS, LINKS, write_subsnaps

TREES = ("subhaloes", "hosts", "links", "events", "sat_of_sat", "tracks")


def tables(path, names=TREES):
    return {name: rows(path, f"FROM {name} ORDER BY ALL") for name in names}


def test_gadget4_trees_equal_what_ytree_reads(converted):
    arbor = ytree.load(str(EXAMPLE_RUN / "trees.hdf5"))
    assert_equals_ytree(converted, arbor, "SubhaloMass", key=("SnapNum", "SubhaloNr"))
    assert hbt_db.open(converted).check() == []


def test_at_redshift_two_radii_are_comoving_and_times_are_those_of_a_trace(converted, example_catalogue):
    found = frame(
        converted,
        "FROM subhaloes JOIN finder_columns USING (snapshot, track_id) WHERE snapshot = 8 ORDER BY source_id",
    )
    assert np.median(found.r_half / half_mass_radii(8)) == pytest.approx(1, abs=0.02)
    assert (
        found.SubhaloCM.map(list).tolist()
        == dataset("Subhalo/SubhaloCM", "fof_subhalo_tab_008.hdf5").tolist()
    )
    epochs = "SELECT snapshot, redshift, time, hubble, critical_density, virial_overdensity FROM snapshots"
    np.testing.assert_allclose(rows(converted, epochs), rows(example_catalogue, epochs), rtol=1e-6, atol=1e-9)


def test_trees_alone_and_in_batches_give_the_same_haloes(converted, tmp_path, monkeypatch):
    monkeypatch.setattr(converting, "_ROWS_AT_ONCE", 300)
    alone = convert(shutil.copy(EXAMPLE_RUN / "trees.hdf5", tmp_path), tmp_path / "alone.duckdb")

    assert tables(alone, TREES[2:]) == tables(converted, TREES[2:])
    spheres = "SELECT m200c, r200c FROM hosts WHERE m200c > 1e11 ORDER BY snapshot, host_id"
    np.testing.assert_allclose(
        rows(alone, spheres), rows(converted, spheres), rtol=1e-3
    )  # r from m, and stored
    assert rows(alone, "SELECT DISTINCT m_fof, m200m FROM hosts") == [(None, None)]


@pytest.mark.parametrize("layout", ["plus", "herons"])
def test_subsnap_files_give_back_a_trace_with_its_events(example_catalogue, tmp_path, layout):
    folder = write_subsnaps(example_catalogue, tmp_path / "subs", layout)
    path = convert(folder, tmp_path / "subs.duckdb", settings=["hubble_param=0.7", "box_size=8"])

    def both(sql):
        return [rows(each, f"{sql} ORDER BY ALL") for each in (path, example_catalogue)]

    found, expected = both(f"SELECT {COLUMNS} FROM subhaloes WHERE snapshot >= 18")
    np.testing.assert_allclose(np.array(found, float), np.array(expected, float), rtol=1e-6, atol=1e-9)
    found, expected = both(f"SELECT {LINKS} FROM links WHERE snapshot >= 18 AND kind <> 'splinter'")
    assert found == expected
    found, expected = both(
        "FROM events WHERE snapshot > 18 AND kind IN ('infall', 'ejection', 'host_change', 'central_swap')"
    )
    assert found == expected != []
    assert hbt_db.open(path).check() == []


def test_without_h_times_are_null(example_catalogue, tmp_path):
    folder = write_subsnaps(example_catalogue, tmp_path / "subs", "herons")
    with pytest.warns(HbtWarning, match="states no h"):
        path = convert(folder, tmp_path / "subs.duckdb", settings={"box_size": 8})
    assert rows(path, "SELECT DISTINCT time, hubble_param, omega_m FROM snapshots, simulation") == [
        (None, None, 0.3)
    ]


@pytest.fixture(scope="module")
def exported(example_catalogue, tmp_path_factory):
    return export(example_catalogue, "consistent-trees", tmp_path_factory.mktemp("trees"), files=8).folder


@pytest.fixture
def trees(exported, tmp_path):
    return shutil.copytree(exported, tmp_path / "trees [1]")


def test_consistent_trees_in_many_files_some_gzipped_equal_what_ytree_reads(exported, trees, tmp_path):
    for path in sorted(trees.glob("tree_*.dat"))[::2]:
        path.with_suffix(".dat.gz").write_bytes(gzip.compress(path.read_bytes()))
        path.unlink()

    path = convert(trees, tmp_path / "trees.duckdb")

    assert_equals_ytree(path, ytree.load(str(exported / "locations.dat")), "Mvir")
    assert rows(path, "SELECT DISTINCT n_bound, resolved_volume FROM subhaloes, simulation") == [(None, 512)]
    main = 'SELECT DISTINCT kind, "mmp?" FROM links JOIN finder_columns USING (snapshot, track_id) ORDER BY 1'
    assert rows(path, main) == [("main", 1), ("merger", 0)]
    assert hbt_db.open(path).check() == []


def test_one_file_of_many_gives_no_density_and_names_its_mass_definition(trees, tmp_path):
    file = trees / "tree_0_0_1.dat"
    header, rest = file.read_text().split("\n", 1)
    file.write_text(header.replace("M200c", "other").replace("Mbound", "M200c_all") + "\n" + rest)

    with pytest.warns(HbtWarning, match="part of its box"):
        path = convert(file, tmp_path / "part.duckdb", settings={"particle_mass": 1e9})

    assert rows(path, "SELECT resolved_volume FROM simulation") == [(None,)]
    assert rows(
        path,
        """SELECT DISTINCT m200c = m_bound, m_vir, abs(n_bound - m_bound / 1e9) <= 0.5
           FROM hosts JOIN subhaloes USING (snapshot, host_id) WHERE rank = 0""",
    ) == [(True, None, True)]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:-40], r"line [\d,]+: the header requires \d+ columns but \d+ were found"),
        (lambda text: text[:-1], "its last line is not whole"),
        (lambda text: text[: text.rindex(b"#tree")], r"declares \d+ trees, but holds"),
        (
            lambda text: text[: text.rindex(b"\n", 0, -1) + 1],
            r"lacks some of the progenitors|last line is not whole",
        ),
        (lambda text: text.replace(b" -1 ", b" x ", 1), r"line \d+: could not convert string 'x' to int"),
        (lambda text: text[:200], "should count its trees"),
        (lambda text: gzip.compress(text)[:-300], "cannot be read"),
    ],
)
def test_a_file_that_is_cut_off_is_refused_and_nothing_is_left(trees, tmp_path, damage, message):
    file = trees / "tree_0_0_0.dat"
    header, _, body = (text := file.read_bytes()).partition(b"#tree ")
    damaged = damage(text) if "convert" not in message else header + b"#tree " + damage(body)
    file.unlink()
    file.with_suffix(".dat.gz" if message == "cannot be read" else ".dat").write_bytes(damaged)

    with pytest.raises(HbtError, match=rf"(?s)tree_0_0_0\.dat.*({message})"):
        convert(trees, tmp_path / "new" / "trees.duckdb")
    assert list(tmp_path.iterdir()) == [trees]


def test_a_missing_file_and_an_existing_catalogue_are_refused(trees, converted, tmp_path):
    with pytest.raises(HbtError, match="exists already"):
        convert(trees, converted)
    (trees / "tree_1_0_1.dat").unlink()
    with pytest.raises(HbtError, match=r"tree_1_0_1\.dat: not found"):
        convert(trees, tmp_path / "trees.duckdb")


def write_sublink(folder):
    """The example's trees in the layout and units of IllustrisTNG, in two files."""
    with h5py.File(EXAMPLE_RUN / "trees.hdf5") as file:
        halos, a = (
            {name: values[...] for name, values in file["TreeHalos"].items()},
            file["TreeTimes/Time"][...],
        )
    first = halos["TreeID"] * 10**8

    def link(name):
        return np.where(halos[name] < 0, -1, first + halos[name])

    keys = pd.DataFrame({name: halos[name] for name in ("SnapNum", "GroupNr", "SubhaloNr")})
    columns = {name: halos[name] for name in ("SubhaloMass", "SubhaloVel", "SubhaloLen", "SubhaloVmax")} | {
        "SubhaloID": link("TreeIndex"),
        "DescendantID": link("TreeDescendant"),
        "FirstProgenitorID": link("TreeMainProgenitor"),
        "SnapNum": halos["SnapNum"].astype("i2"),
        "SubfindID": halos["SubhaloNr"],
        "SubhaloGrNr": halos["GroupNr"],
        "GroupFirstSub": keys.groupby(["SnapNum", "GroupNr"]).SubhaloNr.transform("min").to_numpy("u4"),
        "SubhaloPos": halos["SubhaloPos"] * 1000,
        "SubhaloSpin": halos["SubhaloSpin"] * 1000,
        "SubhaloHalfmassRad": halos["SubhaloHalfmassRad"] * 1000 / a[halos["SnapNum"]],
    }
    (folder / "postprocessing/trees/SubLink").mkdir(parents=True)
    for part in (0, 1):
        with h5py.File(folder / f"postprocessing/trees/SubLink/tree_extended.{part}.hdf5", "w") as file:
            file.update({name: values[halos["TreeID"] % 2 == part] for name, values in columns.items()})
    for number, time in enumerate(a):
        (groups := folder / f"output/groups_{number:03}").mkdir(parents=True)
        with h5py.File(groups / f"fof_subhalo_tab_{number:03}.0.hdf5", "w") as file:
            header = {"Time": time, "BoxSize": 8000.0, "Omega0": 0.3, "OmegaLambda": 0.7, "HubbleParam": 0.7}
            file.create_group("Header").attrs.update(header)
    return a


def test_sublink_trees_give_what_the_same_gadget4_trees_do(converted, tmp_path):
    scale_factors = write_sublink(tmp_path / "run")
    shutil.rmtree(tmp_path / "run/output/groups_020")
    with pytest.raises(HbtError, match="no scale factor for snapshot 20"):
        convert(tmp_path / "run/output", tmp_path / "sublink.duckdb")
    np.savetxt(tmp_path / "a.txt", scale_factors)

    path = convert(
        tmp_path / "run", tmp_path / "sublink.duckdb", settings=[f"scale_factors={tmp_path}/a.txt"]
    )

    nodes = """SELECT s.snapshot, s.host_id, s.rank, s.m_bound, s.m_peak, s.x, s.vy, s.jz, s.r_half,
                      d.m_bound, kind = 'main'
               FROM subhaloes AS s LEFT JOIN links USING (snapshot, track_id)
               LEFT JOIN subhaloes AS d
                   ON (d.snapshot, d.track_id) = (descendant_snapshot, descendant_track_id)
               ORDER BY 1, 2, 3"""
    np.testing.assert_allclose(
        np.array(rows(path, nodes), float), np.array(rows(converted, nodes), float), rtol=1e-6
    )
    assert rows(path, "SELECT box_size, resolved_volume, converted_from FROM simulation") == [
        (8, 512, "sublink")
    ]


def test_the_merger_rate_counts_subhaloes_once_where_a_hosts_mass_includes_them(exported, tmp_path):
    catalogue = hbt_db.convert(exported, tmp_path / "trees.duckdb", settings=["particle_mass=1e9"])
    mass, redshift = catalogue.sql(
        """SELECT m_bound, redshift FROM subhaloes JOIN hosts USING (snapshot, host_id)
           JOIN snapshots USING (snapshot) WHERE n_subhaloes > 1 ORDER BY m_bound DESC"""
    ).fetchone()

    rates = catalogue.query(
        "merger_rate",
        min_host_mass=0.9999 * mass,
        max_host_mass=1.0001 * mass,
        min_redshift=redshift - 1e-3,
        max_redshift=redshift + 1e-3,
    )
    assert set(rates["n_descendants"]) == {1}


def test_queries_answer_without_particle_counts_or_say_what_they_need(exported, example_catalogue, tmp_path):
    catalogue = hbt_db.convert(exported, tmp_path / "trees.duckdb")

    hosts = [
        each.query("host_mass_function")["n"].sum() for each in (catalogue, hbt_db.open(example_catalogue))
    ]
    assert hosts[0] >= hosts[1] > 0
    for name in ("subhalo_mass_function", "radial_distribution", "formation_times", "branching_ratio"):
        assert len(catalogue.query(name))
    for name in ("merger_rate", "tree_quality", "splinter_families"):
        with pytest.raises(HbtError, match="which it lacks"):
            catalogue.query(name)
    for needy in (
        catalogue.measure,
        catalogue.particles,
        catalogue.query.concentration_mass,
        catalogue.plot.host,
    ):
        with pytest.raises(HbtError, match="particles are needed"):
            needy()

"""Tables of haloes as users hold them: data frames, CSV and Parquet, and whatever ytree reads."""

import re
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import unyt

import hbt_db
from hbt_db.compare.converting import convert
from hbt_db.errors import HbtError
from tests.compare.reference import rows

SETTINGS = {"omega_m": 0.3, "omega_lambda": 0.7, "hubble_param": 0.5, "box_size": 10}
MAPPING = {
    "source_id": "ID",
    "descendant_id": "Desc",
    "parent_id": "Inside",
    "redshift": "Z0",
    "m_bound": ("Mass", "1e10 Msun"),
    "x": "X [kpc/h]",
    "r_half": "R [physical kpc]",
}
BIG = 2**60  # IDs that a float would round


def haloes():
    """A giant, a dwarf that falls in with its own satellite and merges across a gap, and a tree that ends."""
    table = pd.DataFrame(
        [
            (1, 4, -1, 2.0, 100.5),
            (2, 5, -1, 2.0, 40.0),
            (3, -1, -1, 2.0, 3.0),
            (4, 7, -1, 1.0, 200.0),
            (5, 8, 4, 1.0, 30.0),
            (6, 9, 5, 1.0, 4.0),
            (7, 9, -1, 0.5, 210.0),
            (8, 9, 7, 0.5, 20.0),
            (9, -1, -1, 0.0, 250.0),
        ],
        columns=["ID", "Desc", "Inside", "Z0", "Mass"],
    )
    for name in ("ID", "Desc", "Inside"):
        table[name] += np.where(table[name] > 0, BIG, 0)
    return table.assign(X=-250.25, y=1.5, z=2.0, vx=10.0, vy=0.0, vz=0.0, R=20.0, note='=it\'s, "odd"')


def contents(path):
    sql = "FROM subhaloes JOIN finder_columns USING (snapshot, track_id) ORDER BY snapshot, track_id"
    return rows(path, sql), rows(path, "FROM links ORDER BY ALL")


@pytest.fixture(scope="module")
def from_frame(tmp_path_factory):
    return convert(
        haloes(), tmp_path_factory.mktemp("frame") / "a.duckdb", columns=MAPPING, settings=SETTINGS
    )


def test_a_data_frame_gives_tracks_hosts_and_our_units(from_frame):
    found = rows(
        from_frame,
        f"""SELECT source_id - {BIG}, snapshot, track_id, host_id - {BIG}, rank, parent_track_id,
                   depth, m_peak
            FROM subhaloes JOIN finder_columns USING (snapshot, track_id) ORDER BY 1""",
    )
    assert found == [
        (1, 0, 0, 1, 0, None, 0, 100.5 * 5e9),
        (2, 0, 1, 2, 0, None, 0, 40 * 5e9),
        (3, 0, 2, 3, 0, None, 0, 3 * 5e9),
        (4, 1, 0, 4, 0, None, 0, 200 * 5e9),
        (5, 1, 1, 4, 1, 0, 1, 40 * 5e9),
        (6, 1, 3, 4, 2, 1, 2, 4 * 5e9),
        (7, 2, 0, 7, 0, None, 0, 210 * 5e9),
        (8, 2, 1, 7, 1, 0, 1, 40 * 5e9),
        (9, 3, 0, 9, 0, None, 0, 250 * 5e9),
    ]
    [at_redshift_two] = rows(from_frame, "SELECT DISTINCT x, r_half, v_max FROM subhaloes WHERE snapshot = 0")
    assert at_redshift_two == pytest.approx((9.74975, 0.03, None))
    assert rows(from_frame, "SELECT fate, descendant_track_id FROM tracks ORDER BY track_id") == [
        ("alive", None),
        ("sunk", 0),
        ("disrupted", None),
        ("sunk", 0),
    ]
    assert hbt_db.open(from_frame).check() == []


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.parquet", lambda table, path: table.to_parquet(path)),
        ("a.csv.gz", lambda table, path: table.rename(columns=str.upper).to_csv(path, index=False)),
        (
            "a.csv",
            lambda table, path: table.to_csv(path, index=False, sep=";", decimal=",", encoding="utf-8-sig"),
        ),
        (
            "a[1].tsv",
            lambda table, path: path.write_text("Title\n\n# " + table.to_csv(index=False, sep="\t")),
        ),
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(from_frame, tmp_path, name, write):
    write(haloes(), tmp_path / name)
    path = convert(tmp_path / name, tmp_path / "a.duckdb", columns=MAPPING, settings=SETTINGS)
    assert contents(path) == contents(from_frame)


def test_aligned_text_and_arrays_with_units_read_the_same(from_frame, tmp_path):
    table = haloes().drop(columns="note")
    (tmp_path / "a.txt").write_text(table.to_string(index=False))
    arrays = {name: table[name].to_numpy() for name in table} | {
        "Mass": unyt.unyt_array(table.Mass.to_numpy() * 1e10, "Msun")
    }
    for source, mapping in ((tmp_path / "a.txt", MAPPING), (arrays, MAPPING | {"m_bound": "Mass"})):
        path = convert(source, tmp_path / "a.duckdb", columns=mapping, settings=SETTINGS, overwrite=True)
        assert rows(path, "FROM subhaloes ORDER BY ALL") == rows(from_frame, "FROM subhaloes ORDER BY ALL")


def test_records_an_index_truth_values_and_a_rowid_are_read_as_meant(from_frame, tmp_path):
    table = haloes().drop(columns="note").assign(rowid=[7] * 9, is_main=lambda rows: rows.Mass > 100)
    table.to_csv(tmp_path / "a.csv", index=False)
    for source in (table.to_records(index=False), table.set_index("ID"), tmp_path / "a.csv"):
        path = convert(source, tmp_path / "a.duckdb", columns=MAPPING, settings=SETTINGS, overwrite=True)
        assert rows(path, "FROM subhaloes ORDER BY ALL") == rows(from_frame, "FROM subhaloes ORDER BY ALL")
        assert rows(path, "SELECT sum(finder_rowid) FROM finder_columns") == [(63,)]


def test_points_that_could_mark_thousands_are_refused_beside_decimal_commas(tmp_path):
    haloes().assign(vz="1.234").to_csv(tmp_path / "a.csv", index=False, sep=";", decimal=",")
    with pytest.raises(HbtError, match="has decimal commas, and numbers like"):
        convert(tmp_path / "a.csv", tmp_path / "a.duckdb", columns=MAPPING, settings=SETTINGS)


def test_the_merger_rate_needs_to_know_whether_masses_include_subhaloes(tmp_path):
    settings = SETTINGS | {"particle_mass": 1e9}
    with pytest.raises(HbtError, match="--set masses_include_subhaloes"):
        hbt_db.convert(haloes(), tmp_path / "a.db", columns=MAPPING, settings=settings).query("merger_rate")

    for include, host_mass in ((True, 200 * 5e9), (False, 234 * 5e9)):
        settings["masses_include_subhaloes"] = include
        catalogue = hbt_db.convert(haloes(), tmp_path / f"{include}.db", columns=MAPPING, settings=settings)
        limits = {"min_host_mass": 0.99 * host_mass, "max_host_mass": 1.01 * host_mass, "min_redshift": 1}
        assert catalogue.query("merger_rate", **limits)["n"].sum() == 1

        for format in ("shark", "galacticus"):
            catalogue.export(format, tmp_path / format, overwrite=True)
        with h5py.File(tmp_path / "shark/trees.0.hdf5") as file:
            masses = file["haloTrees/nodeMass"][file["haloTrees/snapshotNumber"][...] == 1]
        assert masses.sum() == pytest.approx(host_mass)  # shark adds them up
        with h5py.File(tmp_path / "galacticus/trees.0.hdf5") as file:
            assert file["forestHalos"].attrs["haloMassesIncludeSubhalos"] == include


def changed(row, **values):
    table = haloes()
    for name, value in values.items():
        table[name] = table[name].astype(object if isinstance(value, str) else table[name].dtype)
        table.loc[row - 1, name] = value
    return table


@pytest.mark.parametrize(
    ("table", "mapping", "message"),
    [
        (changed(2, Desc=77), {}, rf"row 2 \(halo {BIG + 2}\): its descendant, 77, is not in the trees"),
        (changed(9, Desc=BIG + 1), {}, "row 9 .* as in a cycle"),
        (changed(3, Desc=BIG + 3), {}, "row 3 .* as in a cycle"),
        (changed(6, ID=BIG + 3), {}, "row 6 .* ID is repeated"),
        (changed(4, Inside=BIG + 6), {}, "row 4 .* lead to no central"),
        (changed(8, Inside=BIG + 4), {}, "row 8 .* lead to no central"),
        (changed(5, Mass=np.nan), {}, "row 5 .* no mass"),
        (changed(5, vx=np.inf), {}, "row 5 .* lacks a position or a velocity"),
        (changed(5, Mass="1,234"), {}, "row 5: its Mass is '1,234'"),
        (changed(7, Z0=np.nan), {}, "row 7 .* no scale factor"),
        (haloes().astype({"Desc": float}), {}, "row 1: its Desc is .*\n.* stored exactly"),
        (haloes(), {"m_bound": "Mass [stone]"}, "'stone', is not a known unit of mass"),
        (haloes(), {"m_bound": "Mass"}, "can hardly be in Msun/h"),
        (haloes(), {"r_half": "R [kpc]"}, "does not say whether it is comoving"),
        (haloes(), {"x": "X"}, "row 1 .* far outside the box"),
        (haloes().assign(m200c=12.5), {}, "largest m200c is 12.5, which can hardly"),
        (haloes(), {"r_half": "Mass"}, "row 1 .* far outside the box"),
        (changed(2, Z0=2 + 1e-7), {}, "snapshot 1, at a = 0.333333, is no later"),
        (haloes().assign(Z=0.02), {}, "has both z and Z"),
        (np.zeros((3, 3)), {}, "cannot be read as a table"),
        (haloes(), {"mass": "Mass"}, "Did you mean m_bound"),
        (haloes(), {"vz": "w"}, "has no column w"),
        (haloes().head(0), {}, "holds no haloes"),
    ],
)
def test_a_bad_table_is_refused_by_row_and_nothing_is_left(tmp_path, table, mapping, message):
    with pytest.raises(HbtError, match=message):
        convert(table, tmp_path / "a.duckdb", columns=MAPPING | mapping, settings=SETTINGS)
    assert list(tmp_path.iterdir()) == []


def write_ahf(folder):
    """As AHF and its MergerTree write them: IDs count from 0 in each snapshot, and links lead backwards."""
    folder.mkdir()
    table = haloes().drop(index=5)  # MergerTree links no gaps
    table["row"] = table.groupby("Z0").cumcount()
    row_of = dict(zip(table.ID, table.row, strict=True))
    for number, (z, now) in enumerate(table.groupby("Z0", sort=False)):
        (folder / f"snap_{number:03}.parameter").write_text(f"z  {z}\n")
        lines = ["#ID(1) hostHalo(2) Mvir(3) npart(4) Xc(5) Yc(6) Zc(7) VXc(8) VYc(9) VZc(10) Vmax(11)"]
        links = []
        for halo in now.itertuples():
            lines.append(f"{halo.row} {row_of.get(halo.Inside, -1)} {halo.Mass * 1e10} 50 1500 2 3 4 5 6 70")
            earlier = table[table.Desc == halo.ID]
            links += [f"{halo.row} 50", *(f"  40 {row} 50" for row in earlier.row)]
        (folder / f"snap_{number:03}.z{z:.3f}.AHF_halos").write_text("\n".join(lines) + "\n")
        if number:
            (folder / f"snap_{number:03}.z{z:.3f}.AHF_mtree").write_text("\n".join(links) + "\n")


def test_the_manuals_recipe_brings_ahf_through_ytree(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs/other-finders.md").read_text()
    [recipe] = [code for code in re.findall(r"```python\n(.*?)```", page, re.DOTALL) if "ytree" in code]
    write_ahf(tmp_path / "AHF")
    monkeypatch.chdir(tmp_path)

    exec(recipe, {})

    found = "SELECT snapshot, rank, round(m_bound / 1e10, 1), x FROM subhaloes ORDER BY 1, 3 DESC"
    expected = [
        (0, 0, 100.5),
        (0, 0, 40),
        (0, 0, 3),
        (1, 0, 200),
        (1, 1, 30),
        (2, 0, 210),
        (2, 1, 20),
        (3, 0, 250),
    ]
    assert rows("ahf.duckdb", found) == [(*row, 1.5) for row in expected]
    assert rows("ahf.duckdb", "SELECT kind, count(*) FROM links GROUP BY 1 ORDER BY 1") == [
        ("main", 5),
        ("merger", 1),
    ]

"""A catalogue that release 0.1.0 stored opens whole, migrates, and can be extended."""

import shutil

import duckdb
import numpy as np
import pytest

import hbt_db
from hbt_db.resources import EXAMPLE_RUN
from hbt_db.store.connection import FORMAT_VERSION, attached, reader_engine, stored_format

CORRECTED = {"commands": {"settings"}, "external_subhaloes": {"r_max", "r_half"}}
PUBLIC = """SELECT DISTINCT table_name FROM duckdb_columns()
            WHERE NOT internal AND table_name[1] <> '_' AND table_name <> 'commands' ORDER BY 1"""


def test_migrating_keeps_every_row(released, migrated):
    with duckdb.connect(released, read_only=True) as old, migrated.connect() as new:
        tables = old.sql("SELECT table_name FROM duckdb_tables() WHERE table_name[1] <> '_'")
        for (table,) in tables.fetchall():
            kept = [name for name in old.table(table).columns if name not in CORRECTED.get(table, ())]
            earlier = "WHERE command <> 'migrate'" if table == "commands" else ""
            rows = f"SELECT {', '.join(kept)} FROM {table} {earlier} ORDER BY ALL"
            stored = old.sql(rows).fetchall()
            assert stored and new.sql(rows).fetchall() == stored, table
    assert migrated.check() == []


def test_a_read_only_file_reads_as_it_would_after_migrating(released, migrated, tmp_path):
    copy = tmp_path / "archived.duckdb"
    shutil.copy(released, copy)
    copy.chmod(0o444)
    catalogue = hbt_db.open(copy)
    with catalogue.connect() as old, migrated.connect() as new:
        for (name,) in new.sql(PUBLIC).fetchall():
            lent, stored = (each.sql(f"FROM {name} ORDER BY ALL") for each in (old, new))
            assert (lent.columns, lent.types) == (stored.columns, stored.types), name
            assert lent.fetchall() == stored.fetchall(), name
    assert catalogue.check() == []
    assert catalogue.query("match_summary").fetchall() == migrated.query("match_summary").fetchall()
    assert catalogue.info()["format_version"] == 1
    assert catalogue.info()["rows"] | {"commands": 0} == migrated.info()["rows"] | {"commands": 0}
    for format in ("parquet", "lhalotree"):
        summaries = [
            each.export(format, tmp_path / f"{format}-{i}") for i, each in enumerate([catalogue, migrated])
        ]
        assert len({tuple(file.name for file in summary.files) for summary in summaries}) == 1
    assert copy.read_bytes() == released.read_bytes()


def test_migrating_makes_the_radii_of_a_gadget4_import_comoving(migrated):
    ratios = migrated.sql(
        """SELECT median(theirs.r_half / ours.r_half) AS r_half, median(theirs.r_max / ours.r_max) AS r_max
           FROM subhaloes AS ours JOIN external_subhaloes AS theirs USING (snapshot, host_id, rank)
           WHERE rank = 0 GROUP BY snapshot"""
    )
    assert len(ratios) == 24
    assert np.allclose(ratios["r_half"], 1, atol=0.1) and np.allclose(ratios["r_max"], 1, atol=0.1)


@pytest.mark.parametrize("comoving", [False, True])
def test_an_import_from_another_folder_is_corrected_only_if_its_radii_are_physical(
    released, migrated, tmp_path, comoving
):
    copy = shutil.copy(released, tmp_path / "copy.duckdb")
    with duckdb.connect(copy) as old:
        old.execute(
            "UPDATE commands SET inputs = replace(inputs, 'example', 'twin') WHERE command = 'import'"
        )
        if comoving:  # as AREPO writes them
            old.execute(
                """UPDATE external_subhaloes AS e
                   SET r_half = r_half / scale_factor, r_max = r_max / scale_factor
                   FROM snapshots AS s WHERE s.snapshot = e.snapshot"""
            )
    catalogue = hbt_db.open(copy)
    catalogue.migrate()
    radii = "SELECT r_half, r_max FROM external_subhaloes ORDER BY snapshot, subhalo_id"
    assert catalogue.sql(radii).fetchall() == migrated.sql(radii).fetchall()


def test_a_refused_command_leaves_the_file_as_the_release_can_read_it(half):
    before = half.read_bytes()
    with pytest.raises(hbt_db.HbtError, match="no such file"):
        hbt_db.open(half).import_finder(half.with_name("absent"), finder="subfind")
    assert half.read_bytes() == before


def test_extending_migrates_the_file_and_reaches_the_results_of_the_release(half, migrated):
    with pytest.warns(hbt_db.HbtWarning, match=f"from format 1 to {FORMAT_VERSION}"):
        extended = hbt_db.trace(EXAMPLE_RUN, half, threads=1)
    assert stored_format(half) == FORMAT_VERSION and extended.check() == []

    assert extended.info()["traced_by_older_version"] == list(range(12))

    earlier = "FROM subhaloes WHERE snapshot <= 11 ORDER BY snapshot, track_id"
    assert extended.sql(earlier).fetchall() == migrated.sql(earlier).fetchall()

    # CPUs differ, and so may later releases in detail: only well-resolved tracks are compared.
    last = """SELECT track_id, m_bound, v_max FROM subhaloes JOIN tracks USING (track_id)
              WHERE snapshot = 23 AND birth_snapshot <= 11 AND n_bound >= ?"""
    expected = migrated.sql(last, [100]).pandas()
    found = expected.merge(extended.sql(last, [0]).pandas(), on="track_id", suffixes=("", "_now"))
    assert len(expected) >= 20 and len(found) >= 0.9 * len(expected)
    for column in ("m_bound", "v_max"):
        assert np.quantile(abs(found[f"{column}_now"] / found[column] - 1), 0.75) < 0.05
    counts = [len(each.sql("FROM subhaloes")) for each in (extended, migrated)]
    assert counts[0] == pytest.approx(counts[1], rel=0.05)


def test_a_lasting_connection_sees_the_same_radii_before_and_after_migrating(released, tmp_path):
    copy = shutil.copy(released, tmp_path / "copy.duckdb")
    seen = []
    with reader_engine() as connection:
        for _ in range(2):
            with attached(connection, copy):
                seen.append(connection.sql("SELECT r_half FROM external_subhaloes ORDER BY 1").fetchall())
            hbt_db.open(copy).migrate()
    assert seen[0] == seen[1]


def test_a_users_column_in_the_way_of_migrating_is_named(half):
    with duckdb.connect(half) as old:
        old.execute("ALTER TABLE external_subhaloes ADD COLUMN sfr DOUBLE")
    before = half.read_bytes()
    with pytest.raises(hbt_db.HbtError, match=r"cannot be migrated.*sfr"):
        hbt_db.open(half).migrate()
    assert half.read_bytes() == before


def test_contamination_that_was_not_recorded_is_not_taken_for_none(half, tmp_path):
    catalogue = hbt_db.open(half)
    counts = [catalogue.query("vmax_function", max_contamination=limit)["n"].sum() for limit in (0, 1)]
    assert counts[0] == counts[1] > 0  # a uniform box has none
    with duckdb.connect(half) as old:  # make it a zoom
        old.execute("UPDATE subhaloes SET m_bound_by_type = [0, m_bound / 2, m_bound / 2, 0, 0, 0]")
    with pytest.raises(hbt_db.HbtError, match="not recorded"):
        catalogue.query("host_mass_function", max_contamination=0)
    with pytest.raises(hbt_db.HbtError, match="does not record the mass in boundary particles"):
        catalogue.export("shark", tmp_path / "out", max_contamination=0)

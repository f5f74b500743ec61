"""Each check passes on sound catalogues, and fails on one that has its fault."""

import re
from collections import Counter

import duckdb
import pytest

import hbt_db
from hbt_db.store import checks, list_checks
from hbt_db.store.connection import reading, writing
from hbt_db.store.schema.library import store_library
from hbt_db.store.text import literal

CHECKS = list(checks.all_checks())
ONE = "WHERE rowid = 40"

# The start of a check's name, and ways to earn it.
DAMAGE = {
    "halo_properties: a value": [
        "UPDATE halo_properties SET r_s = -1",
        "UPDATE halo_properties SET r500c = 1, r2500c = 2",
    ],
    "galaxies: the baryons": [
        "UPDATE galaxies SET m_star = 1e20, m_gas = 0",
        "UPDATE galaxies SET m_star = 3, m_star_in_situ = 1, m_star_ex_situ = 1",
    ],
    "infalls: not between": ["UPDATE infalls SET time = 99, snapshot = 8, host_track_id = -1"],
    "passages: not between": ["UPDATE passages SET time = 99, snapshot = 8, kind = 'apocentre'"],
    "simulation: not exactly": ["INSERT INTO simulation FROM simulation", "DELETE FROM simulation"],
    "snapshots: time": ["UPDATE snapshots SET time = 0 WHERE snapshot = 8"],
    "hosts: the central": [
        f"UPDATE hosts SET n_subhaloes = 99 {ONE}",
        "UPDATE hosts SET central_track_id = NULL",
        "UPDATE subhaloes SET rank = 1 WHERE rank = 0",
    ],
    "hosts: a value": [
        f"UPDATE hosts SET {change} {ONE}" for change in ("x = 10", "m200c = 'nan'", "m_fof = 0")
    ],
    "subhaloes: a value": [
        f"UPDATE subhaloes SET {change} {ONE}" for change in ("z = -0.1", "spin = 'nan'", "m_bound = 0")
    ],
    "subhaloes: the counts": [f"UPDATE subhaloes SET {c}_bound = 1 + {c}_bound * 2 {ONE}" for c in "nm"],
    "subhaloes: the boundary": [f"UPDATE subhaloes SET m_boundary = 2 * m_bound {ONE}"],
    "subhaloes: ranks": [
        "UPDATE subhaloes SET rank = 0 WHERE rank = 1",
        "UPDATE subhaloes SET m_bound = 1e20 WHERE rank = 2",
    ],
    "subhaloes: the parent": [
        "UPDATE subhaloes SET depth = 5 WHERE depth = 2",
        "UPDATE subhaloes SET host_id = NULL WHERE rank = 1",
        "UPDATE subhaloes SET parent_track_id = track_id WHERE rank = 0",
    ],
    "subhaloes: m_peak": [f"UPDATE subhaloes SET {c}_peak = 1 {ONE}" for c in "mv"],
    "sat_of_sat: not": [
        "DELETE FROM sat_of_sat WHERE levels = 2",
        f"UPDATE sat_of_sat SET levels = 50 {ONE}",
    ],
    "links: not forward": [
        f"UPDATE links SET descendant_snapshot = snapshot {ONE}",
        "UPDATE links SET kind = 'main' WHERE kind = 'merger'",
    ],
    "links: more than one": ["UPDATE links SET kind = 'merger' WHERE kind = 'splinter'"],
    "links: a track's": ["DELETE FROM links WHERE kind = 'main' AND snapshot = 8"],
    "links: more particles": [f"UPDATE links SET n_shared = 1e6 {ONE}"],
    "bound_particles: a list is missing": [f"DELETE FROM bound_particles {ONE}"],
    "sources: a traced": [f"DELETE FROM sources {ONE}"],
    "events: an unknown": [f"UPDATE events SET kind = 'rapture' {ONE}"],
    "events: births": [
        *(f"DELETE FROM events WHERE kind = '{kind}'" for kind in ("birth", "revival", "sinking")),
        "UPDATE events SET kind = 'birth' WHERE kind = 'infall'",
    ],
    "events: a sunk": ["UPDATE events SET kind = 'sinking' WHERE kind = 'disruption'"],
    "orphans: the track": ["UPDATE orphans SET track_id = carrier_track_id"],
    "external_links: not forward": [f"UPDATE external_links SET descendant_snapshot = snapshot {ONE}"],
    "matches: the category": ["UPDATE matches SET category = 'bilateral' WHERE category = 'unilateral'"],
    "sizes: a size": ["UPDATE sizes SET subhalo_id = -5", "UPDATE profiles SET finder = 'nobody'"],
}


def damage_for(fault):
    if repeated := re.fullmatch(r"(\w+): repeated .*", fault):
        return [f"INSERT INTO {repeated[1]} FROM {repeated[1]} LIMIT 1"]
    if dangling := re.fullmatch(r"(\w+): \(.*?(\w+)\) not in \w+", fault):
        return [f"UPDATE {dangling[1]} SET {dangling[2]} = -5 WHERE rowid = 0"]
    [statements] = [statements for start, statements in DAMAGE.items() if fault.startswith(start)]
    return statements


def fill_in_one_row(connection, table):
    """A row about a real subhalo, for a table that the made-up universe leaves empty."""
    row = "SELECT snapshot, track_id, track_id AS host_track_id, 1 AS command_id FROM subhaloes LIMIT 1"
    shared = [name for name in connection.sql(row).columns if name in connection.table(table).columns]
    if shared:
        connection.execute(f"INSERT INTO {table} BY NAME SELECT {', '.join(shared)} FROM ({row})")


@pytest.fixture(scope="module")
def scratch(universe):
    with duckdb.connect() as connection:
        connection.execute(f"ATTACH {literal(universe.path)} AS original (READ_ONLY)")
        for (table,) in connection.execute("SELECT table_name FROM duckdb_tables()").fetchall():
            connection.execute(f"CREATE TABLE {table} AS FROM original.{table}")
        connection.execute("CREATE MACRO orphan_survives(orphan) AS true; DETACH original")
        connection.execute(
            "INSERT INTO external_particles "
            "SELECT finder, snapshot, subhalo_id, track_id, [1] FROM external_subhaloes"
        )
        for (table,) in connection.execute(
            "SELECT table_name FROM duckdb_tables() WHERE estimated_size = 0"
        ).fetchall():
            fill_in_one_row(connection, table)
        store_library(connection)
        yield connection


@pytest.mark.parametrize("check", CHECKS, ids=lambda check: check.fault)
def test_a_check_finds_its_fault(scratch, check, monkeypatch):
    monkeypatch.setattr(checks, "_SUBHALOES_AT_ONCE", 400)
    batches = checks.snapshot_ranges(scratch)
    assert len(batches) > 1
    for statement in damage_for(check.fault):
        scratch.execute(f"BEGIN; {statement}")
        try:
            assert (checks.run_check(scratch, check, batches) or "").startswith(check.fault), statement
        finally:
            scratch.execute("ROLLBACK")


def test_sound_catalogues_pass(universe, example_catalogue):
    assert universe.check() == []
    assert hbt_db.open(example_catalogue).check() == []


def test_lists_may_be_absent_where_the_snapshot_says_so(copy):
    with writing(copy) as connection:
        connection.execute("DELETE FROM bound_particles WHERE snapshot = 8")
        connection.execute("UPDATE snapshots SET has_all_particle_lists = false WHERE snapshot = 8")
    assert hbt_db.open(copy).check() == []


@pytest.mark.parametrize("ids_at_once", [10**8, 5000])
def test_lists_are_checked_whole_or_a_share_of_their_ids_at_a_time(scratch, monkeypatch, ids_at_once):
    monkeypatch.setattr(list_checks, "_IDS_AT_ONCE", ids_at_once)
    scratch.execute(
        f"""BEGIN; INSERT INTO bound_particles SELECT snapshot, -1, [1] FROM snapshots;
            UPDATE bound_particles SET particle_ids = particle_ids[:-2] {ONE};
            UPDATE bound_particles SET particle_ids = list_reverse(particle_ids) WHERE rowid = 41;
            UPDATE subhaloes SET most_bound_id = 0 WHERE rowid = 90"""
    )
    found = Counter()
    for fault, count, _ in list_checks.faults_of_lists(scratch):
        found[fault] += count
    scratch.execute("ROLLBACK")
    assert found == {list_checks.SHARED: 14, list_checks.MISFIT: 2}


def test_an_index_that_the_tables_do_not_give_is_found(copy):
    with writing(copy) as connection:
        connection.execute(f"UPDATE tracks SET m_peak = 1 {ONE}; UPDATE _stretches SET root_id = -1 {ONE}")
    assert [problem.partition(" found")[0] for problem in hbt_db.open(copy).check()] == [
        f"{table}: not what subhaloes, links and events give: 1" for table in ("tracks", "tree_nodes")
    ]


def test_the_command_lists_faults_and_names_a_missing_index_once(copy, cli):
    with writing(copy) as connection:
        connection.execute("DELETE FROM _indexed")
        connection.execute("DELETE FROM sources WHERE snapshot = 7")
    done = cli("check", copy)
    assert done.returncode == 1
    assert "a traced subhalo has none" in done.stderr and "snapshot = 7" in done.stderr
    assert "cut short" in done.stderr and "tree_nodes:" not in done.stderr


@pytest.mark.parametrize(("table", "column"), [("notes", "a"), ("bound_particles", "particle_ids")])
def test_a_flipped_bit_is_found_even_in_a_column_that_no_invariant_reads(copy, table, column):
    with writing(copy) as connection:
        connection.execute(
            """CREATE TABLE notes AS SELECT hash(range) AS a FROM range(100000);
               INSERT INTO bound_particles SELECT 8, -1, list(a) FROM notes"""
        )
    with reading(copy) as connection:
        [(block,)] = connection.execute(
            f"""SELECT arg_max(block_id, count) FROM pragma_storage_info('{table}')
                WHERE column_name = '{column}' AND segment_type = 'UBIGINT' AND count < 40000"""
        ).fetchall()
    content = bytearray(copy.read_bytes())
    content[3 * 4096 + block * 262144 + 1000] ^= 16
    copy.write_bytes(content)
    [problem] = hbt_db.open(copy).check()
    assert problem.startswith(f"{table}: damaged")

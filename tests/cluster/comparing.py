import duckdb

SCIENCE_TABLES = (
    *("simulation", "snapshots", "hosts", "subhaloes", "sources", "sat_of_sat", "links"),
    *("events", "orphans", "bound_particles", "tracks", "tree_nodes"),
)


def differences(one, other):
    """The number of rows, by table, that only one of two catalogues has."""
    with duckdb.connect() as connection:
        connection.execute(f"ATTACH '{one}' AS a (READ_ONLY); ATTACH '{other}' AS b (READ_ONLY)")
        assert connection.execute("SELECT count(*) FROM a.subhaloes").fetchone()[0] > 0
        counts = {
            table: connection.execute(
                f"""SELECT count(*) FROM ((FROM a.{table} EXCEPT ALL FROM b.{table})
                UNION ALL (FROM b.{table} EXCEPT ALL FROM a.{table}))"""
            ).fetchone()[0]
            for table in SCIENCE_TABLES
        }
    return {table: count for table, count in counts.items() if count}

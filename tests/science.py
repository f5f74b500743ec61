import hashlib

from hbt_db.store.connection import reading


def science_tables(path):
    """A digest of the rows of every table but `commands` and private state."""
    with reading(path) as connection:
        names = connection.execute(
            "SELECT table_name FROM duckdb_tables() WHERE table_name <> 'commands'"
        ).fetchall()
        tables = {
            name: connection.execute(f"FROM {name} ORDER BY ALL").fetchall()
            for (name,) in names
            if name[0] != "_"
        }
    return {
        name: (len(rows), hashlib.sha256(repr(rows).encode()).hexdigest()) for name, rows in tables.items()
    }

"""The DuckDB file: its tables, connections, tree index and checks."""

"""Hierarchical Bound-Tracing: a subhalo finder and merger-tree catalogue on DuckDB."""

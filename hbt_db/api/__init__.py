"""The Python API, which mirrors the command line. Each call imports what it needs."""

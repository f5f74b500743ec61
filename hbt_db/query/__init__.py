"""Asking a catalogue: SQL, named queries and their results."""

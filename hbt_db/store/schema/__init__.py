"""What a catalogue holds: its tables, views and macros, and their migration."""

"""Properties that users write in Python."""

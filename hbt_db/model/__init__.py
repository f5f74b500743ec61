"""What the layers pass to each other: snapshots, their cosmology and their box."""

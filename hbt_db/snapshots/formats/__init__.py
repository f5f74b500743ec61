"""One module per snapshot format."""

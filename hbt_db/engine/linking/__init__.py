"""The merger tree: ties subhaloes to the tracks of the last snapshot. link.py lists the steps."""

"""Section 2: the subhaloes within each host. resolve.py lists the steps."""

"""Appendices C1 and C2: the host to which each source goes. route.py lists the steps."""

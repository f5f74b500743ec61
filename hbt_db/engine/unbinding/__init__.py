"""Appendix A: the self-bound part of one source, and what is measured of it."""

"""Kept until its last users import `measure` from analysis/measuring/running.py."""

from hbt_db.analysis.measuring.running import measure

__all__ = ["measure"]

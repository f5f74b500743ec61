"""Ranges of snapshot numbers, written FIRST:LAST[:STEP] with both ends included."""

import re
from typing import NamedTuple

_NUMBER = r"\s*([0-9]{1,18})?\s*"
_PATTERN = re.compile(f"{_NUMBER}(?:(:){_NUMBER}(?::{_NUMBER})?)?")


class SnapshotRange(NamedTuple):
    first: int | None
    last: int | None
    step: int

    def holds(self, number: int, origin: int = 0) -> bool:
        """Steps count from the first number or, if that is left open, from `origin`."""
        first = origin if self.first is None else self.first
        within = first <= number and (self.last is None or number <= self.last)
        return within and (number - first) % self.step == 0


def parse_range(text: str) -> SnapshotRange:
    """One number or one range; either end may be left out. Raises ValueError with the cause."""
    match = _PATTERN.fullmatch(text)
    if not match or not (match[1] or match[2]):
        raise ValueError(f"{text!r} is not a snapshot number or range")
    first, last, step = (None if group is None else int(group) for group in match.group(1, 3, 4))
    if step == 0:
        raise ValueError(f"{text!r} has a step of 0")
    if first is not None and last is not None and first > last:
        raise ValueError(f"{text!r} ends before it starts")
    return SnapshotRange(first, last if match[2] else first, step or 1)

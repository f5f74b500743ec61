"""Ranges of numbers, written FIRST-LAST or FIRST:LAST[:STEP] with both ends included."""

import operator
import re
from collections.abc import Iterable
from typing import NamedTuple

_NUMBER = r"\s*([0-9]{1,18})?\s*"
_PATTERN = re.compile(f"{_NUMBER}(?:(:){_NUMBER}(?::{_NUMBER})?)?")
_DASH = re.compile(r"(?<=[0-9])\s*(?:-|–|to)\s*(?=[0-9])")
_MOST_SPANS_SHOWN = 20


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
    match = _PATTERN.fullmatch(_DASH.sub(":", text, count=1))
    if not match or not (match[1] or match[2]):
        raise ValueError(f"{text!r} is not a snapshot number or range")
    first, last, step = (None if group is None else int(group) for group in match.group(1, 3, 4))
    if step == 0:
        raise ValueError(f"{text!r} has a step of 0")
    if first is not None and last is not None and first > last:
        raise ValueError(f"{text!r} ends before it starts")
    return SnapshotRange(first, last if match[2] else first, step or 1)


def parse_selection(selection: str | int | Iterable[int] | None) -> list[SnapshotRange]:
    """Ranges with commas between them, or numbers; None is all. Raises ValueError or TypeError."""
    if selection is None or isinstance(selection, str):
        return [parse_range(text) for text in (":" if selection is None else selection).split(",")]
    numbers = map(operator.index, selection if isinstance(selection, Iterable) else [selection])
    return [SnapshotRange(number, number, 1) for number in numbers]


def describe_numbers(numbers: Iterable[int | range]) -> str:
    """Such as "0-3,5,9-15", which can be typed back. The middle of a long list is left out."""
    spans: list[list[int]] = []
    for first, last in sorted((n[0], n[-1]) if isinstance(n, range) else (n, n) for n in numbers):
        if spans and first <= spans[-1][1] + 1:
            spans[-1][1] = max(last, spans[-1][1])
        else:
            spans.append([first, last])
    texts = [str(first) if first == last else f"{first}-{last}" for first, last in spans]
    if len(texts) <= _MOST_SPANS_SHOWN:
        return ",".join(texts) or "none"
    evenly_spaced = range(spans[0][0], spans[-1][1] + 1, spans[1][0] - spans[0][0])
    if len(evenly_spaced) == len(spans) and [[number, number] for number in evenly_spaced] == spans:
        return f"{evenly_spaced[0]}:{evenly_spaced[-1]}:{evenly_spaced.step}"
    return ",".join([*texts[: _MOST_SPANS_SHOWN - 4], "...", *texts[-3:]])

"""How much a page may hold."""

from dataclasses import dataclass

MOST_BYTES = 10_000_000


@dataclass(frozen=True)
class Limits:
    branches: int  # of the chosen tree
    subhaloes: int  # on those branches
    other_subhaloes: int  # on the branches of other trees
    # The heaviest branches keep every column at every snapshot, up to this many values in the chosen tree
    # and as many in the others. Lighter ones keep mass and position throughout, and the rest at their peak.
    values: int


# These are tried in turn until the page is small enough. The chosen tree is the last thing to be cut.
LIMITS = (
    Limits(branches=10_000, subhaloes=600_000, other_subhaloes=40_000, values=1_000_000),
    Limits(branches=10_000, subhaloes=600_000, other_subhaloes=10_000, values=150_000),
    Limits(branches=6_000, subhaloes=300_000, other_subhaloes=10_000, values=150_000),
    Limits(branches=2_000, subhaloes=100_000, other_subhaloes=5_000, values=100_000),
)

"""Reads the headers of all parts of a snapshot, and checks that they make a whole."""

from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from hbt_db.errors import HbtError
from hbt_db.model.constants import DARK_MATTER, GAS
from hbt_db.snapshots.facts import Facts
from hbt_db.snapshots.files import Output
from hbt_db.snapshots.groups.tables import require_same_time
from hbt_db.snapshots.layout import Layout, checked_column
from hbt_db.snapshots.parts import Contents, Part, damaged
from hbt_db.snapshots.recognition import open_part


class Headers(NamedTuple):
    format: str
    layout: Layout
    facts: Facts


class ThinnedOutput(HbtError):
    """A sound snapshot that was written without all of its particles."""


def read_headers(output: Output, ignored: frozenset[int]) -> Headers:
    with open_part(output.first) as part:
        reader = type(part)
        name = part.format
        facts = part.facts()
        first = part.contents()
        paths = output.paths(first.n_parts)
        if output.whole and output.parts and _is_superseded(output.whole, paths):
            return read_headers(Output(whole=output.whole), ignored)
        _require_unthinned(part.path, first.thinned - first.not_matter - ignored, "a SubSampled output")
        contents = [first]
        double_precision = _has_fine_positions(part, first, ignored)
        has_energies = first.counts[GAS] > 0 and part.has(GAS, "thermal_energies")
    has_particles = any(first.counts)
    for path in paths[1:]:
        with open_part(path, reader if has_particles else None) as part:
            held = part.contents()
            require_same_time(path, held.time, paths[0], first.time)
            if (held.n_parts, len(held.counts)) != (first.n_parts, len(first.counts)):
                raise damaged(path, f"disagrees with {paths[0].name} on the number of parts or of types")
            # The format and units may hang on datasets, which an empty part lacks.
            if any(held.counts) and not has_particles:
                has_particles = True
                reader = type(part)
                name = part.format
                facts = part.facts()
            contents.append(held)
            double_precision |= _has_fine_positions(part, held, ignored)
            has_energies = has_energies or (held.counts[GAS] > 0 and part.has(GAS, "thermal_energies"))
    ignored = ignored.union(*(each.not_matter for each in contents))
    layout = Layout(reader, paths, contents, ignored, double_precision, has_energies and GAS not in ignored)
    _require_totals(layout)
    return Headers(name, layout, facts)


def may_be_thinned(output: Output, ignored: frozenset[int]) -> bool:
    """Judged quickly, from the first part alone."""
    with open_part(output.first) as part:
        contents = part.contents()
    absent = {kind for kind, total in enumerate(contents.totals) if total and not contents.counts[kind]}
    return bool((contents.thinned | absent) - contents.not_matter - ignored)


def _is_superseded(whole: Path, parts: list[Path]) -> bool:
    try:
        with open_part(whole) as part:
            return part.supersedes(parts)
    except HbtError:  # the parts do not need it
        return False


def _has_fine_positions(part: Part, contents: Contents, ignored: frozenset[int]) -> bool:
    kinds = [
        kind
        for kind, count in enumerate(contents.counts)
        if count and kind not in ignored | contents.not_matter
    ]
    dtypes = [checked_column(part, kind, "positions", contents.counts[kind]).dtype for kind in kinds]
    return any(dtype.itemsize > 4 or dtype.kind != "f" for dtype in dtypes)


def _require_unthinned(path: Path, thinned: Collection[int], what: str) -> None:
    if not thinned:
        return
    types = ",".join(map(str, sorted(thinned)))
    remedy = "Trace the run's full snapshots instead"
    if DARK_MATTER not in thinned:
        remedy += f", or do without these particles: --set ignore_types={types}"
    raise ThinnedOutput(f"{path}: is {what}, which lacks particles of type {types}.\n{remedy}.")


def _require_totals(layout: Layout) -> None:
    path = layout.paths[0]
    counts = layout.stored_counts
    totals = layout.contents[0].totals
    # Initial conditions may leave all totals at 0.
    traced = [kind for kind in range(len(counts)) if kind not in layout.ignored and any(totals)]
    if layout.reader.MAY_THIN_OUTPUTS:
        _require_unthinned(
            path, [kind for kind in traced if totals[kind] and not counts[kind]], "a reduced output"
        )
    for kind in traced:
        is_high_word = counts[kind] == 0 and totals[kind] == counts[kind - 1] >> 32  # as L-GADGET-2 keeps it
        if (counts[kind] - totals[kind]) % 2**32 and not is_high_word:
            cause = f"claims {totals[kind]:,} particles of type {kind} in all, but there are {counts[kind]:,}"
            if not counts[kind]:
                raise HbtError(
                    f"{path}: {cause}.\nIf they were left out on purpose, set ignore_types={kind}."
                )
            raise damaged(path, cause)
    if not any(counts):
        raise damaged(path, "holds no particles")
    if not any(layout.counts):
        raise HbtError(f"{path}: all its particles are of types that are left out.\nChange ignore_types.")

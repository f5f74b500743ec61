"""Reads the headers of all parts of a snapshot, and checks that they make a whole."""

from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from hbt_db.errors import HbtError
from hbt_db.model.constants import DARK_MATTER, GAS
from hbt_db.snapshots.facts import Facts
from hbt_db.snapshots.files import Output, require_same_time
from hbt_db.snapshots.layout import Layout, require_rows
from hbt_db.snapshots.parts import Contents, damaged
from hbt_db.snapshots.recognition import open_part


class ThinnedOutput(HbtError):
    """A sound snapshot that was written without all of its particles."""


def read_headers(output: Output, ignored: frozenset[int]) -> tuple[Layout, Facts]:
    paths, reader = [output.first], None
    contents: list[Contents] = []
    double_precision = has_energies = False
    for path in paths:  # the first one adds the others
        with open_part(path, reader) as part:
            held = part.contents()
            if not contents:
                paths[:] = output.paths(held.n_parts)
                if output.whole and output.parts and _is_superseded(output.whole, paths):
                    return read_headers(Output(whole=output.whole), ignored)
            contents.append(held)
            require_same_time(path, held.time, contents[0].time)
            if (held.n_parts, len(held.counts)) != (contents[0].n_parts, len(contents[0].counts)):
                raise damaged(path, f"disagrees with {paths[0].name} on the number of parts or of types")
            ignored |= held.not_matter
            _require_unthinned(path, held.thinned - ignored)
            # The format and units may hang on datasets, which an empty part lacks.
            if reader is None and any(held.counts):
                reader, facts = type(part), part.facts()
            for kind in (kind for kind, count in enumerate(held.counts) if count and kind not in ignored):
                positions = part.column(kind, "positions")
                require_rows(part, positions, kind, held)
                double_precision |= positions.dtype.itemsize > 4 or positions.dtype.kind != "f"
                has_energies |= kind == GAS and part.dataset(GAS, "thermal_energies") is not None
    if reader is None:
        raise damaged(paths[0], "holds no particles")
    layout = Layout(reader, paths, contents, ignored, double_precision, has_energies)
    _require_totals(layout)
    return layout, facts


def is_thinned(output: Output, ignored: frozenset[int]) -> bool:
    """The first part alone clears most outputs."""
    try:
        with open_part(output.first) as part:
            contents = part.contents()
        absent = {kind for kind, total in enumerate(contents.totals) if total and not contents.counts[kind]}
        if (contents.thinned | absent) - contents.not_matter - ignored:
            read_headers(output, ignored)
    except HbtError as error:
        return isinstance(error, ThinnedOutput)
    return False


def _is_superseded(whole: Path, parts: list[Path]) -> bool:
    with suppress(HbtError), open_part(whole) as part:  # the parts do not need it
        return part.supersedes(parts)
    return False


def _require_unthinned(path: Path, thinned: Collection[int]) -> None:
    if types := ",".join(map(str, sorted(thinned))):
        remedy = "Trace the run's full snapshots instead"
        if DARK_MATTER not in thinned:
            remedy += f", or do without these particles: --set ignore_types={types}"
        raise ThinnedOutput(f"{path}: is a reduced output, which lacks particles of type {types}.\n{remedy}.")


def _require_totals(layout: Layout) -> None:
    counts, totals = layout.stored_counts, layout.contents[0].totals
    wrong = [
        kind
        for kind, (count, total) in enumerate(zip(counts, totals, strict=True))
        if (count - total) % 2**32 and kind not in layout.ignored
        if count or total != counts[kind - 1] >> 32  # L-GADGET-2 keeps a high word in the next type
    ]
    _require_unthinned(layout.path, [kind for kind in wrong if not counts[kind]])
    for kind in wrong if any(totals) else ():  # initial conditions may leave all totals at 0
        cause = f"claims {totals[kind]:,} particles of type {kind} in all, but there are {counts[kind]:,}"
        raise damaged(layout.path, cause)
    if not layout.present:
        raise HbtError(
            f"{layout.path}: all its particles are of types that are left out.\nChange ignore_types."
        )

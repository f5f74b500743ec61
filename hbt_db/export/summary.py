"""What an export wrote, and what it changed to fit the format."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

CHANGES = {
    "nodes_filled": "nodes filled in, where a track was unresolved",
    "filled_without_host": "of them made a group of their own, having no host in their forest",
    "splinter_links_cut": "splinter links cut",
    "satellites_relinked": "satellites without a descendant given their central's",
    "quasi_haloes": "quasi-haloes made a group of their own",
    "orphans_omitted": "orphan rows left out",
    "unknown_masses": "centrals without an overdensity mass (their bound mass serves)",
    "hosts_split": "hosts split, because their subhaloes later part",
    "nodes_dropped_by_shark": "nodes that do not lead to the last snapshot (shark drops them)",
    "never_central": "branches that were never central (SAGE gives them no galaxy)",
    "never_central_dropped": "branches that were never central, left out",
    "mergers_redirected": "mergers into those given to the host's central",
}


@dataclass
class ExportSummary:
    folder: Path
    format: str
    files: list[Path] = field(default_factory=list)
    snapshots: list[int] | None = None  # if only some were selected
    forests: int = 0
    nodes: int = 0  # filled ones included
    changes: Counter[str] = field(default_factory=Counter)  # keyed like CHANGES
    notes: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        content = f"{self.forests:,} forests, {self.nodes:,} nodes" if self.forests else "the public tables"
        if self.format == "light-cone":
            content = f"{self.nodes:,} galaxy sites"
        where = self.folder if self.format == "duckdb" else f"{len(self.files)} files in {self.folder}"
        lines = [f"Exported {content} as {self.format}: {where}"]
        if self.changes:
            lines.append("To fit the format:")
            width = len(f"{max(self.changes.values()):,}")
            lines += [
                f"  {self.changes[name]:>{width},}  {meaning}"
                for name, meaning in CHANGES.items()
                if name in self.changes
            ]
        return "\n".join(lines + self.notes)

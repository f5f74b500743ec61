"""What the analyses share: choosing snapshots, fetching particle lists, and finding the traced run."""

from hbt_db.analysis.access.choosing import (
    Progress,
    Selection,
    imported_label,
    one_snapshot,
    require_subhalo,
    snapshots_with_lists,
    traced_snapshots,
    whole_number,
)
from hbt_db.analysis.access.fetching import (
    OURS,
    box_size_of,
    column,
    fetch_lists,
    in_list,
    lists_of,
    stack,
    subhaloes_of,
)
from hbt_db.analysis.access.recording import delete, recorded
from hbt_db.analysis.access.snapshots import (
    RunSource,
    TracedSnapshot,
    input_settings,
    require_fields,
    traced_folder,
    traced_run,
)

__all__ = [
    "OURS",
    "Progress",
    "RunSource",
    "Selection",
    "TracedSnapshot",
    "box_size_of",
    "column",
    "delete",
    "fetch_lists",
    "imported_label",
    "in_list",
    "input_settings",
    "lists_of",
    "one_snapshot",
    "recorded",
    "require_fields",
    "require_subhalo",
    "snapshots_with_lists",
    "stack",
    "subhaloes_of",
    "traced_folder",
    "traced_run",
    "traced_snapshots",
    "whole_number",
]

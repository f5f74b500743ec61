"""Which rows of any table a selection holds. Its keys decide, so a new table needs no rule of its own."""

from collections.abc import Collection
from dataclasses import dataclass

from hbt_db.store.fetching import OURS, in_list
from hbt_db.store.schema.added_columns import our_columns

NO_ROWS = "false"
_OWNERS = ("track_id", "subhalo_id", "central_track_id")


def owner_of(columns: Collection[str]) -> str | None:
    """The column that names the track to which a row belongs."""
    return next((name for name in _OWNERS if name in columns), None)


@dataclass(frozen=True)
class Keys:
    """The tracks that are selected stand in export_tracks."""

    has_all_forests: bool
    snapshots: list[int] | None  # None for all

    def condition(self, table: str, columns: Collection[str]) -> str:
        """SQL for a WHERE clause."""
        if self.has_all_forests and self.snapshots is None:
            return "true"
        if table.startswith("external_") or table == "matches":  # another finder has other forests
            return NO_ROWS
        tests = []
        if self.snapshots is not None and "snapshot" in columns:
            tests.append(f"snapshot {in_list(self.snapshots)}")
        if owner := owner_of(columns):
            tests.append(
                "true" if self.has_all_forests else f"{owner} IN (SELECT track_id FROM export_tracks)"
            )
        if table not in our_columns() and not (owner or (tests and self.has_all_forests)):
            return NO_ROWS  # nothing says which rows of the user's own table are selected
        if "finder" in columns:
            tests.append(f"finder = '{OURS}'")
        return " AND ".join(tests) or "true"

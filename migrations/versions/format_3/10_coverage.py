"""Every measured table records the snapshots that it covers, and by which definition."""

import sqlalchemy as sa
from alembic import op

# Format 1 kept no record, and lacked columns: its rows can be read, and `measure` does them again.
_UNRECORDED = """
INSERT INTO measured (name, finder, snapshot, command_id, definition)
SELECT DISTINCT '{table}', finder, snapshot, (SELECT max(command_id) FROM commands WHERE command = 'measure'), 0
FROM {table} ANTI JOIN (FROM measured WHERE name = '{table}') USING (finder, snapshot)
"""
# Format 2 made these two anew at the end of a `measure`, from all that had been traced by then.
_HISTORIES = """
INSERT INTO measured (name, finder, snapshot, command_id, definition)
WITH made AS (
    SELECT max(command_id) AS command_id FROM commands
    WHERE command = 'measure' AND finished IS NOT NULL AND json_contains(inputs -> 'only', '"infalls"')
), traced AS (
    -- An interrupted trace lists snapshots that a later one did.
    SELECT snapshot, max(command_id) AS traced_by
    FROM (SELECT unnest((inputs -> 'snapshots')::INTEGER[]) AS snapshot, command_id FROM commands
          WHERE command = 'trace')
    GROUP BY snapshot
)
SELECT unnest(['infalls', 'passages']), 'hbt-db', snapshot, made.command_id, 1
FROM snapshots LEFT JOIN traced USING (snapshot) JOIN made ON coalesce(traced_by, 0) < made.command_id
"""


def upgrade() -> None:
    comment = "Version of the table's definition; measure repeats what an older one gave"
    op.add_column("measured", sa.Column("definition", sa.Integer, server_default="1", comment=comment))
    for table in ("sizes", "profiles"):
        op.execute(_UNRECORDED.format(table=table))
    op.execute(_HISTORIES)

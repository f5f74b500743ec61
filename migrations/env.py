"""Runs the revisions on the connection that `apply_revisions` passes, or renders them as SQL."""

from alembic import context

from hbt_db.store.migration import FORMAT_TABLE

if context.is_offline_mode():
    context.configure(url="duckdb://", version_table=FORMAT_TABLE, version_table_pk=False, literal_binds=True)
else:
    connection = context.config.attributes["connection"]
    context.configure(connection=connection, version_table=FORMAT_TABLE, version_table_pk=False)

with context.begin_transaction():
    context.run_migrations()

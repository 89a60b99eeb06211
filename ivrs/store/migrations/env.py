"""Alembic runs this, on the connection that ivrs.store.schema hands it."""

from alembic import context

from ivrs.store.schema import metadata

context.configure(
    connection=context.config.attributes["connection"],
    target_metadata=metadata(),
    render_as_batch=True,
    transactional_ddl=True,
)
with context.begin_transaction():
    context.run_migrations()

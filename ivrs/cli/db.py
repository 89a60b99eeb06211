"""`ivrs db`."""

import click

from ivrs.operations.safety import require_safe
from ivrs.settings import read_settings
from ivrs.store import schema


@click.group()
def db() -> None:
    """Create or migrate the database."""


@db.command()
def upgrade() -> None:
    """Create the database, or bring it up to date."""
    require_safe(settings := read_settings())
    schema.upgrade(settings)
    click.echo(f"The database is at revision {schema.HEAD}.")

"""`ivrs db`."""

import click

from ivrs.cli.closing import commit_earlier_trials
from ivrs.cli.opening import open_gateway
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
    with open_gateway() as gateway:
        commit_earlier_trials(gateway)
    click.echo(f"The database is at revision {schema.HEAD}.")

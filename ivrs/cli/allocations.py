"""`ivrs allocation`."""

import click

from ivrs.cli.imports import allocation_import


@click.group()
def allocation() -> None:
    """Bring in a running trial's allocations."""


allocation.add_command(allocation_import, "import")

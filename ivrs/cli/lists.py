"""`ivrs list`."""

import click

from ivrs.actions.allocation.lists import listed_part, strata, withdraw_unused
from ivrs.cli.imports import list_import
from ivrs.cli.list_generation import generate
from ivrs.cli.opening import as_operator, randomisation_option, reason_option, trial_argument
from ivrs.cli.printing import print_table
from ivrs.protocol.definition import MAIN


@click.group("list")
def prepared_list() -> None:
    """Generate, import, extend or withdraw a prepared list."""


prepared_list.add_command(generate)
prepared_list.add_command(list_import, "import")


@prepared_list.command()
@trial_argument
@randomisation_option
def left(trial_id: str, randomisation: str | None = None) -> None:
    """The allocations used and left in each stratum."""
    with as_operator(trial_id, write=False) as (work, actor):
        protocol = work.protocol(trial_id)
        part = listed_part(work, trial_id, randomisation) if randomisation else protocol
        factors = [factor.name for factor in part.factors]
        rows = [
            (*each.levels, each.used, each.left) for each in strata(work, actor, part.randomisation)
        ]
    print_table([*factors, "Used", "Left"], rows)


@prepared_list.command()
@trial_argument
@reason_option
@randomisation_option
def withdraw(trial_id: str, reason: str, randomisation: str | None = None) -> None:
    """Remove the rows that nobody has been given, so that a right list can take their place."""
    with as_operator(trial_id) as (work, actor):
        count = withdraw_unused(work, actor, reason, randomisation or MAIN)
    click.echo(
        f"Unused rows withdrawn: {count:,}. Nobody can be randomised until you import a list."
    )

"""`ivrs twilio`."""

import click

from ivrs.actions.access import operator
from ivrs.actions.audit import audit
from ivrs.cli.opening import open_gateway, trial_argument
from ivrs.cli.printing import print_table
from ivrs.operations import numbers
from ivrs.operations.safety import require_safe


@click.group()
def twilio() -> None:
    """Point a trial's Twilio number at the gateway."""


@twilio.command()
@trial_argument
@click.option("--replace", is_flag=True, help="Even if the number points at another service.")
def connect(trial_id: str, replace: bool) -> None:
    """Set the voice, fallback, status and text addresses of the trial's number."""
    with open_gateway() as gateway:
        require_safe(gateway.settings)
        with gateway.read() as work:
            phone = work.trial(trial_id).phone
        addresses = numbers.connect(gateway.settings, phone, replace=replace)
        with gateway.write() as work:
            audit(work, operator(trial_id), "connect_number", phone, after=addresses)
    print_table((phone, "now points at"), addresses.items())
    click.echo("Check the whole path with `ivrs doctor`.")

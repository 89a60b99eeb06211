"""`ivrs doctor`."""

import click

from ivrs.errors import Refusal
from ivrs.operations.doctor import examine

_COLOURS = {"ok": "green", "warning": "yellow", "FAILED": "red"}


@click.command()
def doctor() -> None:
    """Check the whole installation, and say how to mend each fault. Exits 1 if any check fails."""
    failures = 0
    for finding in examine():
        state = click.style(f"{finding.state:8}", fg=_COLOURS[finding.state])
        click.echo(f"{state} {finding.name}: {finding.text}")
        failures += finding.state == "FAILED"
    if failures:
        raise Refusal(f"Checks that failed: {failures}.")

"""`ivrs trial commitment` and `ivrs trial close`."""

import click
from sqlalchemy import select

from ivrs.actions.allocation.closing import close_trial
from ivrs.actions.core.gateway import Gateway
from ivrs.actions.oversight.verify import UNREADABLE
from ivrs.actions.setup.commitment import commit_late, commit_seed
from ivrs.cli.opening import as_operator, reason_option, reviewed, trial_argument
from ivrs.store.trials import Trial


@click.command()
@trial_argument
def commitment(trial_id: str) -> None:
    """Print the SHA-256 of the trial's secret seed. Anybody may be told it."""
    with as_operator(trial_id) as (work, actor):
        made = commit_seed(work, actor)
    when = f"late, with {made.subjects:,} randomised already" if made.late else "as it was loaded"
    click.echo(f"{trial_id} was committed to its seed at {made.at:%Y-%m-%d %H:%M} UTC, {when}.")
    click.echo(made.digest)


@click.command()
@trial_argument
@reason_option
def close(trial_id: str, reason: str) -> None:
    """End allocation for good. Code-breaks and the care of its subjects go on.

    From then on, the trial's archive holds its seed.
    """
    count = reviewed(
        trial_id, lambda work, actor, warned: close_trial(work, actor, reason, warned=warned)
    )
    click.echo(f"{trial_id} is closed. Allocations: {count:,}.")
    click.echo("Run `ivrs backup` now: an earlier backup does not know that the trial has closed.")
    click.echo(f"For the archive: ivrs export {trial_id} archive --unblinded -o {trial_id}.zip")


def commit_earlier_trials(gateway: Gateway) -> None:
    """After an upgrade or a restore. A damaged trial holds up neither, nor the other trials."""
    with gateway.read() as work:
        trials = work.session.scalars(select(Trial.id).order_by(Trial.id)).all()
    for trial_id in trials:
        try:
            if made := commit_late(gateway, trial_id):
                click.echo(f"{trial_id} now has a commitment, marked as late: {made.digest}")
        except UNREADABLE:
            click.echo(f"Warning: {trial_id} has no commitment. Run `ivrs verify {trial_id}`.")

"""`ivrs backup` and `ivrs restore`."""

from datetime import UTC, datetime
from pathlib import Path

import click
from sqlalchemy import select

from ivrs.actions.core.access import operator
from ivrs.actions.core.audit import audit
from ivrs.actions.oversight.verify import verify
from ivrs.cli.closing import commit_earlier_trials
from ivrs.cli.opening import open_gateway
from ivrs.errors import Refusal
from ivrs.operations import backups
from ivrs.operations.safety import require_safe
from ivrs.settings import read_settings
from ivrs.store.trials import Trial


def _described(contents: backups.Contents) -> str:
    return (
        f"the database as it was at {contents.made_at:%Y-%m-%d %H:%M:%S} UTC "
        f"(trials: {contents.rows['trials']:,}; subjects: {contents.rows['subjects']:,})"
    )


@click.command()
@click.argument("path", metavar="FILE", type=click.Path(path_type=Path))
def backup(path: Path) -> None:
    """Write an encrypted backup to a new FILE. The gateway may be running.

    Given a folder, it names the file after the time.
    """
    if path.is_dir():
        path /= f"ivrs-{datetime.now(UTC):%Y%m%dT%H%M%SZ}.backup"
    contents = backups.back_up(read_settings(), path)
    click.echo(f"{path} holds {_described(contents)}.")
    click.echo("It cannot be restored without the secret key, which is not in it.")


@click.command()
@click.argument("path", metavar="FILE", type=click.Path(path_type=Path))
@click.option("--check", is_flag=True, help="Only read the file through, with the key.")
@click.option(
    "--carry-on",
    is_flag=True,
    help="The old installation was stopped before the backup, as for a move: leave "
    "randomisation as it was, and send the messages that were waiting.",
)
def restore(path: Path, check: bool, carry_on: bool) -> None:
    """Restore a backup into an empty database, SQLite or PostgreSQL, and verify each trial."""
    settings = read_settings()
    if check:
        click.echo(f"{path} is whole, and holds {_described(backups.examine(settings, path))}.")
        return
    require_safe(settings)
    contents, held = backups.restore(settings, path, carry_on=carry_on)
    click.echo(f"Restored {_described(contents)}.")
    noted = {"backup_made_at": contents.made_at} | ({} if carry_on else {"randomising": False})
    failed = []
    with open_gateway() as gateway:
        with gateway.write() as work:
            trials = work.session.scalars(select(Trial.id).order_by(Trial.id)).all()
            for trial_id in trials:
                audit(work, operator(trial_id), "restore", "trial", after=noted)
        commit_earlier_trials(gateway)
        for trial_id in trials:
            with gateway.read() as work:
                if verify(work, trial_id).problems:
                    failed.append(trial_id)
                else:
                    click.echo(f"Verified {trial_id}.")
    if trials and not carry_on:
        click.echo(
            "Each trial is in recovery: nobody is randomised or given a kit. Unblinding works.\n"
            "To be led through entering what has happened since: ivrs trial reconcile TRIAL\n"
            "If nothing has, or you have entered it all, run `ivrs trial reopen TRIAL`.\n"
            "A trial that was closed since must be closed again before that: its seed may be known."
        )
    if held:
        click.echo(
            f"Messages that were waiting, and may have gone since: {held:,}. They now show as "
            "failed in `ivrs message list TRIAL`, and can be sent again."
        )
    if failed:
        raise Refusal(f"Restored, but not sound: run `ivrs verify` on {', '.join(failed)}.")

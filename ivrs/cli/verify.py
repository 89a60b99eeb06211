"""`ivrs verify`."""

import click

from ivrs.actions.verify import verify as check
from ivrs.cli.opening import as_operator, trial_argument
from ivrs.errors import Problems

MOST_SHOWN = 50


@click.command()
@trial_argument
def verify(trial_id: str) -> None:
    """Re-derive every allocation, and check the audit chain. Exits 0 only if all hold."""
    with as_operator(trial_id, write=False) as (work, _):
        verdict = check(work, trial_id)
    if problems := verdict.problems:
        raise Problems([*problems[:MOST_SHOWN], f"FAILED. Problems found: {len(problems)}."])
    click.echo(
        f"Verified {trial_id}: all {verdict.allocations} allocations follow from the seed, the "
        f"design and the history, and all {verdict.audit_entries} audit entries are intact."
    )

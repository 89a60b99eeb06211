"""Closing a trial, which ends allocation for good. Only then may its seed be disclosed."""

from collections.abc import Iterator, Sequence

from sqlalchemy import func, select

from ivrs.actions.allocation.envelopes import unopened, withdraw_all
from ivrs.actions.core.access import Actor, Can, admit
from ivrs.actions.core.audit import audit, checked_reason, present_head
from ivrs.actions.core.gateway import Work
from ivrs.actions.core.warnings import heed
from ivrs.actions.setup import partial_history
from ivrs.actions.setup.commitment import commit_seed, tell_witnesses
from ivrs.actions.setup.recovery import keep_off
from ivrs.actions.setup.trials import seed_of
from ivrs.errors import Conflict
from ivrs.store.allocations import Allocation
from ivrs.store.audit import AuditEntry

_ACTION = "close_trial"


def close_trial(
    work: Work, actor: Actor, reason: str, *, warned: Sequence[str] | None = None
) -> int:
    """Returns how many allocations the trial has, in all its randomisations. Code-breaks, further
    kits and corrections go on."""
    actor.require(Can.MANAGE)
    actor.require_confirmed()
    trial, reason = admit(work, actor), checked_reason(reason)
    if trial.closed_at is not None:
        raise Conflict(f"This trial was closed already, on {trial.closed_at:%d %b %Y}.")
    work.require_intact(trial)
    if partial_history.unfinished(work, trial.id):
        raise Conflict(
            "An import of allocations is unfinished, and could never be finished once the trial "
            "is closed. Import that file again, or switch randomisation on if nothing is missing."
        )
    heed(list(_warnings(work, trial.id)), warned)
    made = commit_seed(work, actor)
    withdraw_all(work, actor, reason, "envelopes_closed")
    if trial.recovery is not None:
        keep_off(work, actor, reason)
    trial.closed_at, trial.randomising = work.now, False
    count = count_allocations(work, trial.id)
    audit(work, actor, _ACTION, "trial", after={"allocations": count}, reason=reason)
    # A database can be put back to before this moment. These copies cannot.
    evidence = {"count": count, "commitment": made.digest, "head": present_head(trial)}
    facts = {"by": actor.name, "reason": reason, "day": work.now.date()}
    tell_witnesses(work, trial.id, "closed", facts | evidence)
    return count


def _warnings(work: Work, trial_id: str) -> Iterator[str]:
    yield "Closing cannot be undone. No allocation can be made or entered afterwards."
    if sealed := len(unopened(work, trial_id)):
        yield (
            f"Emergency envelopes that are on record as sealed, and will be withdrawn: {sealed}. "
            "If any has been opened, enter it first."
        )
    if work.protocol(trial_id).pack_first:
        yield "Every pack that has been used must be reported first."
    if work.trial(trial_id).recovery is not None:
        yield "The trial is in recovery. Enter every allocation that the restore lost first."


def count_allocations(work: Work, trial_id: str) -> int:
    return work.session.scalar(select(func.count()).where(Allocation.trial_id == trial_id)) or 0


def disclosed_seed(work: Work, actor: Actor) -> bytes | None:
    """None while the seed could still foretell an allocation."""
    actor.require(Can.DESIGN)
    return seed_of(work, actor.trial) if work.trial(actor.trial).closed_at else None


def closing_problems(work: Work, trial_id: str) -> Iterator[str]:
    entries = select(AuditEntry.at).filter_by(trial_id=trial_id, target="trial", action=_ACTION)
    if work.session.scalar(entries) != work.trial(trial_id).closed_at:
        yield "The trial's row and its audit trail disagree on whether, or when, it was closed."

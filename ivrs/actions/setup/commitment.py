"""The commitment to a trial's seed: a digest that fixes the seed, and tells nothing of it.

The audit trail is its record. People outside the gateway hold copies, so that when the seed is
disclosed they can tell that it is the one with which the trial began.
"""

import hashlib
import json
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import select

from ivrs.actions.core.access import Actor, admit, nobody
from ivrs.actions.core.audit import audit
from ivrs.actions.core.gateway import Gateway, Work
from ivrs.actions.core.notify import Audience
from ivrs.actions.setup.trials import seed_of
from ivrs.store.audit import AuditEntry

WITNESSES = frozenset({"admin", "statistician"})

_ACTION, _TARGET = "commit_seed", "seed"


@dataclass(frozen=True)
class Commitment:
    digest: str  # SHA-256 of the seed's bytes, in hex
    at: datetime
    late: bool  # the trial was loaded before there were commitments
    subjects: int  # who had been randomised by then


def commitment_of(work: Work, trial_id: str) -> Commitment | None:
    """None only for a trial whose upgrade has not been finished."""
    entries = select(AuditEntry).filter_by(trial_id=trial_id, target=_TARGET, action=_ACTION)
    if (entry := work.session.scalar(entries.order_by(AuditEntry.sequence).limit(1))) is None:
        return None
    after = json.loads(entry.after)
    return Commitment(after["commitment"], entry.at, after["late"], after["subjects"])


def commit_seed(work: Work, actor: Actor, *, late: bool = True) -> Commitment:
    """The trial's commitment. If it has none, one is made, audited and sent."""
    trial = admit(work, actor)
    if found := commitment_of(work, trial.id):
        return found
    made = Commitment(_digest(work, trial.id), work.now, late, trial.allocated)
    after = {"commitment": made.digest, "late": late, "subjects": made.subjects}
    audit(work, actor, _ACTION, _TARGET, after=after)
    send_commitment(work, trial.id)
    return made


def commit_late(gateway: Gateway, trial_id: str) -> Commitment | None:
    """For a trial from before there were commitments. Any other is not even locked."""
    with gateway.read() as work:
        if commitment_of(work, trial_id):
            return None
    with gateway.write() as work:
        return commit_seed(work, nobody(trial_id, "command"))


def send_commitment(work: Work, trial_id: str, only: Collection[int] | None = None) -> None:
    if made := commitment_of(work, trial_id):
        facts = {"commitment": made.digest, "day": made.at.date(), "count": made.subjects}
        kind = "commitment_late" if made.late else "commitment"
        tell_witnesses(work, trial_id, kind, facts, only)


def tell_witnesses(
    work: Work,
    trial_id: str,
    kind: str,
    facts: Mapping[str, object],
    only: Collection[int] | None = None,
) -> None:
    """All of them, or those who have these ids, whatever their choice about routine notices."""
    audience = Audience(work, work.protocol(trial_id))
    work.send(
        audience.draft(kind, to, routes, **facts)
        for to in audience.holding(*WITNESSES)
        if (only is None or to.id in only) and (routes := to.routes("email", "sms"))
    )


def commitment_problems(work: Work, trial_id: str) -> Iterator[str]:
    made = commitment_of(work, trial_id)
    if made is not None and made.digest != _digest(work, trial_id):
        yield "The seed is not the one to which the trial was committed."


def _digest(work: Work, trial_id: str) -> str:
    return hashlib.sha256(seed_of(work, trial_id)).hexdigest()

"""Writing the audit trail, a keyed hash chain for each trial, and checking it."""

import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

from sqlalchemy import Select, insert, select

from ivrs.actions.core.access import Actor, Can, admit
from ivrs.actions.core.gateway import Work
from ivrs.errors import Refusal
from ivrs.protocol.answers import tidy
from ivrs.protocol.wording import MASK
from ivrs.store.audit import AuditEntry
from ivrs.store.keys import Keys
from ivrs.store.trials import Trial
from notifications.statements import run

MAX_REASON = 1000
HEAD_DIGITS = 32

_ENTRIES = AuditEntry.metadata.tables[AuditEntry.__tablename__]
_INSERT = insert(_ENTRIES)


def audit(
    work: Work,
    actor: Actor,
    action: str,
    target: str = "",
    *,
    before: Mapping[str, object] | None = None,
    after: Mapping[str, object] | None = None,
    reason: str = "",
) -> int:
    """Append an entry, and return its sequence number. Put nothing in it that is blinded."""
    trial = admit(work, actor)
    entry: dict[str, Any] = {
        "trial_id": trial.id,
        "sequence": trial.audit_length + 1,
        "at": work.now,
        "actor": tidy(actor.name),
        "channel": actor.channel,
        "origin": tidy(actor.origin),
        "action": action,
        "target": tidy(re.sub(r"\d.*", MASK, target) if work.masks_numbers else target),
        "before": _json(before),
        "after": _json(after),
        "reason": tidy(reason),
    }
    mac = _mac(work.keys, trial.audit_head, entry)
    run(work.session, _INSERT, {**entry, "mac": mac})
    trial.audit_length += 1
    trial.audit_head = head_after(work.keys, mac)
    return trial.audit_length


def audit_change(
    work: Work,
    actor: Actor,
    action: str,
    target: str,
    before: Mapping[str, object],
    after: Mapping[str, object],
    reason: str = "",
) -> bool:
    """Audit the values that differ, if any do."""
    changed = [key for key in after if before.get(key) != after[key]]
    if changed:
        old = {key: before.get(key) for key in changed} if before else None
        new = {key: after[key] for key in changed}
        audit(work, actor, action, target, before=old, after=new, reason=reason)
    return bool(changed)


def entries(actor: Actor) -> Select[AuditEntry]:
    actor.require(Can.OVERSEE)
    return select(AuditEntry).where(AuditEntry.trial_id == actor.trial)


def checked_reason(reason: str) -> str:
    reason = tidy(reason)
    if not reason or len(reason) > MAX_REASON:
        raise Refusal(f"Give a reason, of up to {MAX_REASON:,} characters.", field="reason")
    return reason


def head_after(keys: Keys, mac: str) -> str:
    """Keyed again, so that nobody can cut entries off and work out the head that remains."""
    return keys.digest("audit head", mac)


def present_head(trial: Trial) -> str:
    """As `ivrs verify --head` takes it."""
    return f"{trial.audit_length}-{trial.audit_head[:HEAD_DIGITS]}"


def chain_problems(work: Work, trial_id: str) -> Iterator[str]:
    """Each entry that was changed, removed or inserted."""
    trial = work.trial(trial_id)
    entries = select(_ENTRIES).where(_ENTRIES.c.trial_id == trial_id).order_by("sequence")
    head, expected = "", 1
    for row in work.session.execute(entries.execution_options(yield_per=1000)):
        entry = row._asdict()
        mac = entry.pop("mac")
        if row.sequence > expected:
            yield f"Audit entries {expected} to {row.sequence - 1} have been removed."
        elif mac != _mac(work.keys, head, entry):
            yield f"Audit entry {row.sequence} has been changed or inserted."
        head, expected = head_after(work.keys, mac), row.sequence + 1
    if (trial.audit_length, trial.audit_head) != (expected - 1, head):
        yield f"The audit trail ends at entry {expected - 1}, which is not its recorded head."


def _mac(keys: Keys, head: str, entry: Mapping[str, Any]) -> str:
    return keys.digest("audit", head, {**entry, "at": entry["at"].isoformat()})


def _json(values: Mapping[str, object] | None) -> str:
    return json.dumps(values, ensure_ascii=False, default=str) if values else ""

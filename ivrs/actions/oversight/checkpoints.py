"""Putting the audit chain's head where the database's owner cannot change it.

A database put back to an earlier state is a sound chain in itself. Only a head kept elsewhere
shows that there was once more.
"""

import re

from ivrs.actions.core.audit import HEAD_DIGITS, head_after, present_head
from ivrs.actions.core.gateway import Work
from ivrs.actions.core.notify import alert
from ivrs.errors import Refusal
from ivrs.store.audit import AuditEntry


def mail_head(work: Work, trial_id: str) -> None:
    trial = work.lock(trial_id)
    alert(work, trial_id, "audit_head", head=present_head(trial), entries=trial.audit_length)


def head_problem(work: Work, trial_id: str, head: str) -> str | None:
    """With the chain itself verified, a head that fits vouches for every entry up to it."""
    parts = re.fullmatch(rf"([1-9][0-9]{{0,8}})-([0-9a-f]{{{HEAD_DIGITS}}})", head.strip().lower())
    if parts is None:
        raise Refusal(f"A head is a number, a hyphen and {HEAD_DIGITS} characters. Copy it again.")
    entry = work.session.get(AuditEntry, (trial_id, int(parts[1])))
    if entry is None:
        return (
            f"The audit trail once had {parts[1]} entries, and now has "
            f"{work.trial(trial_id).audit_length}. Its tail is lost, or this is another trial."
        )
    if not head_after(work.keys, entry.mac).startswith(parts[2]):
        return (
            f"Audit entry {parts[1]} is not the one that this head was made from. The trail has "
            "been rolled back and written again, or the head is miscopied or another trial's."
        )
    return None

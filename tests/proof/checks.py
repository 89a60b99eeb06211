"""The seven promises, as comparisons of an installation with the model."""

import re
from collections import Counter

from sqlalchemy import text

from notifications.encryption import decrypt_body
from tests.proof import model

BLINDED_ARMS = ("Verumab", "Placebo")
KIT = re.compile(r"K\d{4}")
TOLD_ARMS = {"pharmacy": model.email(model.PHARMACIST), "unblinding": model.DESIGNATED_MOBILE}
OWED = {"randomisation", "dispensing", "unblinding_notice", "subject_change", *TOLD_ARMS}

_SUBJECTS = """SELECT s.number, s.identifier, p.identifier, s.status, s.in_error, a.arm
    FROM subjects s JOIN sites p ON p.id = s.site_id LEFT JOIN allocations a ON a.subject_id = s.id
    WHERE s.trial_id = :trial ORDER BY s.number"""
_KITS = """SELECT k.code, k.status, s.number, k.reserved_for IS NOT NULL
    FROM kits k LEFT JOIN subjects s ON s.id = k.subject_id WHERE k.trial_id = :trial"""
_MESSAGES = """SELECT id, origin_id, kind, channel, address, subject, sealed, status, error, due_at
    FROM outbox_messages WHERE topic = :trial ORDER BY id"""


def _rows(work, query, trial):
    return work.session.execute(text(query), {"trial": trial.id}).all()


def no_arm_in(words):
    assert not any(arm in words for arm in BLINDED_ARMS), f"Promise 5: {words}"


def check_said(trial, who, said, now):
    """What a blinded person was told, at this moment."""
    no_arm_in(said)
    for code in KIT.findall(said):
        holders = [each for each in trial.patients if each.number == trial.kits[code].holder]
        assert holders and trial.may_take(holders[0], code, now), f"Promise 7: {said}"
        assert model.covers(who, holders[0].site), f"Promise 6: {who} was told {said}"
    for name, arm in re.findall(
        r"[Ss]ubject (\d+) [^?]{0,90}?[Aa]llocation(?: is|:)? ([A-Z]\w+)", said
    ):
        assert (patient := trial.named(name)) and patient.arm == arm, f"Promise 1: {said}"
        assert model.covers(who, patient.site), f"Promise 6: {who} was told {said}"


def check_records(work, trial):
    """Read on a connection of its own, so it sees only what has been committed."""
    stored = _rows(work, _SUBJECTS, trial)
    expected = [(p.number, p.name, p.site, p.status, p.in_error, p.arm) for p in trial.patients]
    assert stored == expected, "Promises 1, 2, 4 and 6: the subjects are not those of the model"
    kits = {code: (k.status, k.holder, k.reserved) for code, k in trial.kits.items()}
    stored = {code: tuple(rest) for code, *rest in _rows(work, _KITS, trial)}
    wrong = {c: (stored.get(c), kits.get(c)) for c in stored | kits if stored.get(c) != kits.get(c)}
    assert not wrong, f"Promise 7: the kits are not those of the model: {wrong}"


def texts_to(work, trial, who, known):
    """Those that are not among the `known` messages."""
    rows = [row for row in _rows(work, _MESSAGES, trial) if row.id not in known]
    return " ".join(_body(work, row) for row in rows if row.address == model.mobile(who))


def _body(work, row):
    return decrypt_body(work.keys, bytes(row.sealed), row.channel)


def check_messages(work, trial, known):
    """`known` has the ids of the messages that have been read already. Returns the new ones."""
    rows = _rows(work, _MESSAGES, trial)
    queued = Counter((r.kind, r.address) for r in rows if r.kind in OWED and not r.origin_id)
    assert queued == trial.owed, f"Promise 3: {trial.owed - queued}, but {queued - trial.owed}"
    for row in rows:
        # No worker runs, so nothing can have arrived.
        waiting = row.status == "queued" and row.due_at is not None
        assert waiting or (row.status == "failed" and row.error), f"Promise 3: M{row.id}"
    new = [row for row in rows if row.id not in known]
    for row in new:
        body = _body(work, row)
        no_arm_in(row.subject + row.error)
        if TOLD_ARMS.get(row.kind) == row.address:
            patient = trial.named(re.search(r"[Ss]ubject (\d+)", body)[1])
            assert f"Treatment: {patient.arm}" in body, f"The wrong arm was sent: {body}"
        else:
            no_arm_in(body)
    return {row.id for row in new}

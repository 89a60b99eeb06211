"""Re-deriving every allocation, and checking that nothing stored has been tampered with."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

from sqlalchemy import func, select

import engine
from ivrs.actions.amend import amendment_seal
from ivrs.actions.audit import chain_problems
from ivrs.actions.code_list import kit_seal
from ivrs.actions.enrolment import subject_seal
from ivrs.actions.envelopes import envelope_problems
from ivrs.actions.gateway import Work, version_seal
from ivrs.actions.history import history
from ivrs.actions.lists import list_problems, prepared
from ivrs.actions.subjects import decrypted, folded, target
from ivrs.actions.tallies import whole_tally
from ivrs.actions.trials import seed_of
from ivrs.actions.unblind import audited_details
from ivrs.errors import Refusal
from ivrs.store.audit import AuditEntry
from ivrs.store.kits import Dispensing, Kit
from ivrs.store.lists import ListPart
from ivrs.store.subjects import Amendment, Subject, Unblinding
from ivrs.store.trials import TrialVersion


@dataclass(frozen=True)
class Verdict:
    """No problem names an arm, so the blinded may run the check."""

    allocations: int
    audit_entries: int
    problems: list[str]


def verify(work: Work, trial_id: str) -> Verdict:
    """Give it a reading Work: on one snapshot it can run beside live calls."""
    trial = work.trial(trial_id)
    problems = []
    for check in (
        chain_problems,
        _versions,
        _replay,
        _against_audit,
        _unblindings,
        _kits,
        list_problems,
        envelope_problems,
    ):
        try:
            for problem in check(work, trial_id):
                problems.append(problem)
        except (Refusal, ValueError, KeyError, TypeError) as error:
            cause = error if isinstance(error, Refusal) else "A stored value is malformed."
            problems.append(f"A check could not finish. {cause}")
    return Verdict(trial.allocated, trial.audit_length, problems)


def _versions(work: Work, trial_id: str) -> Iterator[str]:
    rows = work.session.scalars(select(TrialVersion).filter_by(trial_id=trial_id)).all()
    for row in rows:
        if row.seal != version_seal(work.keys, row):
            yield f"Version {row.number} of the trial file has been changed."
    if work.trial(trial_id).version != len(rows):
        yield "The trial is not running on the latest version of its trial file."


@dataclass
class _Standing:
    """A subject as the replay has them so far."""

    levels: dict[str, str]
    answers: dict[str, str]
    virtual_arm: int
    in_error: bool = False


@dataclass
class _Replay:
    work: Work
    trial_id: str
    seed: bytes
    tally: engine.Tally = field(default_factory=dict)
    subjects: dict[int, _Standing] = field(default_factory=dict)

    def allocation(self, subject: Subject) -> Iterator[str]:
        name = f"Allocation {subject.number} (subject {subject.identifier})"
        if subject.seal != subject_seal(self.work.keys, subject):
            yield f"{name} has been changed or inserted."
        stored = engine.Allocation.from_dict(subject.evidence)
        protocol = self.work.protocol(self.trial_id, subject.version)
        answers = decrypted(self.work.keys, protocol, subject.first_answers)
        site, country = subject.site.identifier, stored.levels["country"]
        levels = protocol.levels(answers, site=site, country=country, today=subject.day)
        design, number = protocol.design, subject.number
        if subject.manual:
            derived = engine.manual(design, levels, subject.arm, self.seed, number)
        else:
            slots = prepared(self.work, self.trial_id)
            derived = engine.decide(design, self.tally, levels, self.seed, number, slots)
            if stored.first_choice is not None and protocol.kits.shortage == "force":
                derived = engine.force(design, derived, subject.arm, self.seed)
        if derived != stored or derived.arm != subject.arm:
            yield f"{name} does not follow from the seed, the design and the history."
        # Carrying on from what was stored keeps one fault from spoiling all that follow.
        engine.record(design, self.tally, stored)
        self.subjects[subject.id] = _Standing(levels, subject.first_answers, stored.virtual_arm)

    def amendment(self, amendment: Amendment) -> Iterator[str]:
        if amendment.seal != amendment_seal(self.work.keys, amendment):
            yield f"The amendment of audit entry {amendment.audit_sequence} has been changed."
        design = self.work.protocol(self.trial_id, amendment.version).design
        subject = self.subjects[amendment.subject_id]
        if amendment.kind == "error":
            engine.withdraw(design, self.tally, subject.levels, subject.virtual_arm)
            subject.in_error = True
        else:
            engine.correct(
                design, self.tally, subject.levels, amendment.levels, subject.virtual_arm
            )
            subject.levels, subject.answers = amendment.levels, amendment.answers


def _replay(work: Work, trial_id: str) -> Iterator[str]:
    replay = _Replay(work, trial_id, seed_of(work, trial_id))
    for event in history(work, trial_id):
        try:
            if isinstance(event, Subject):
                yield from replay.allocation(event)
            else:
                yield from replay.amendment(event)
        except (engine.EngineError, KeyError, TypeError):
            number = event.number if isinstance(event, Subject) else event.after_number
            yield f"The history cannot be replayed past allocation {number}."
            return
    now = select(
        Subject.id, Subject.identifier, Subject.folded, Subject.levels, Subject.answers
    ).add_columns(Subject.in_error)
    for row in work.session.execute(now.filter_by(trial_id=trial_id)):
        s = replay.subjects[row.id]
        if tuple(row[2:]) != (folded(row.identifier), s.levels, s.answers, s.in_error):
            yield f"Subject {row.identifier} has been changed without an amendment."
    trial, errors = work.trial(trial_id), sum(s.in_error for s in replay.subjects.values())
    if (trial.allocated, trial.in_error) != (len(replay.subjects), errors):
        yield "The trial's count of allocations does not match its subjects."
    if replay.tally != whole_tally(work, trial_id):
        yield "The running tally does not match the history."


def _against_audit(work: Work, trial_id: str) -> Iterator[str]:
    """The chain vouches for which rows there should be, and so shows one that has gone."""
    entries = select(AuditEntry.action, AuditEntry.target, AuditEntry.after)
    actions, audited = Counter[str](), set()
    audited_kits: dict[str, list[str]] = defaultdict(list)
    rows = work.session.execute(entries.filter_by(trial_id=trial_id).order_by(AuditEntry.sequence))
    for action, name, after in rows:
        actions[action] += 1
        if action in ("randomise", "record_manual"):
            audited.add(name)
        if action in ("randomise", "record_manual", "dispense"):
            audited_kits[name] += json.loads(after).get("kits", [])
    identifiers = select(Subject.identifier).filter_by(trial_id=trial_id)
    stored = set(map(target, work.session.scalars(identifiers)))
    for name in sorted(audited - stored):
        yield f"The allocation of {name} is in the audit trail, but has been removed."
    for name in sorted(stored - audited):
        yield f"The allocation of {name} is not in the audit trail."

    kits: dict[str, list[str]] = defaultdict(list)
    given = (
        select(Subject.identifier, Kit.code)
        .select_from(Dispensing)
        .join(Subject)
        .join(Dispensing.kit)
    )
    for identifier, code in work.session.execute(
        given.where(Subject.trial_id == trial_id).order_by(Dispensing.id)
    ):
        kits[target(identifier)].append(code)
    for name in sorted(stored & audited):
        if kits[name] != audited_kits[name]:
            yield f"The kits of {name} differ from those in the audit trail."

    for table, noun, expected in (
        (Amendment, "amendments", actions["correct"] + actions["mark_in_error"]),
        (Unblinding, "unblindings", actions["unblind"]),
        (TrialVersion, "versions of the trial file", actions["load_trial"]),
        (ListPart, "list imports", actions["add_list"]),
    ):
        found = work.session.scalar(select(func.count()).where(table.trial_id == trial_id))
        if found != expected:
            yield f"There are {found} {noun}, but the audit trail has {expected}."


def _unblindings(work: Work, trial_id: str) -> Iterator[str]:
    entries = select(AuditEntry).filter_by(trial_id=trial_id, action="unblind")
    audited = [
        (e.target, e.at, e.actor, e.reason, json.loads(e.after))
        for e in work.session.scalars(entries)
    ]
    records = (
        select(Subject.identifier, Unblinding).join(Unblinding).where(Subject.trial_id == trial_id)
    )
    for identifier, u in work.session.execute(records):
        if (target(identifier), u.at, u.by, u.reason, audited_details(u)) not in audited:
            yield f"An unblinding of subject {identifier} differs from the audit trail."


def _kits(work: Work, trial_id: str) -> Iterator[str]:
    held = select(Dispensing.kit_id, Dispensing.subject_id, Subject.arm).join(Subject)
    holders: dict[int, list[tuple[int | None, str]]] = defaultdict(list)
    for kit_id, subject_id, arm in work.session.execute(
        held.where(Subject.trial_id == trial_id, Dispensing.deallocated_at.is_(None))
    ):
        holders[kit_id].append((subject_id, arm))
    kits = select(Kit.id, Kit.code, Kit.arm, Kit.block, Kit.seal, Kit.subject_id, Kit.status)
    for kit in work.session.execute(kits.filter_by(trial_id=trial_id).order_by(Kit.code)):
        if kit.seal != kit_seal(work.keys, trial_id, kit.code, kit.arm, kit.block):
            yield f"Kit {kit.code} has been changed or inserted."
        expected = [(kit.subject_id, kit.arm)] if kit.subject_id else []
        if holders.get(kit.id, []) != expected or (expected and kit.status == "New"):
            yield f"Kit {kit.code} does not agree with the record of who was given it."

"""Checking that every allocation follows from the history, and that nothing has been altered."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

from sqlalchemy import exists, func, select
from sqlalchemy.exc import NoResultFound

from ivrs.actions.allocation.closing import closing_problems
from ivrs.actions.allocation.envelopes import envelope_problems
from ivrs.actions.allocation.lists import list_problems
from ivrs.actions.core.access import operator
from ivrs.actions.core.audit import chain_problems
from ivrs.actions.core.gateway import Work, version_seal
from ivrs.actions.oversight.message_bindings import message_problems
from ivrs.actions.oversight.present import present_problems
from ivrs.actions.oversight.rederive import replay_problems
from ivrs.actions.patients.code_breaks import audited_details, code_breaks
from ivrs.actions.patients.subjects import target
from ivrs.actions.setup.commitment import commitment_problems
from ivrs.actions.setup.lines import lines_in, lines_of
from ivrs.actions.setup.randomisations import arms_of
from ivrs.actions.supply.kit_events import STATE
from ivrs.errors import Refusal
from ivrs.store.allocations import Allocation
from ivrs.store.audit import AuditEntry
from ivrs.store.kits import Dispensing, Kit, KitEvent
from ivrs.store.lists import ListPart
from ivrs.store.randomisations import MAIN, Period, Randomisation
from ivrs.store.seals import kit_seal
from ivrs.store.subjects import Amendment, Subject, Unblinding
from ivrs.store.trials import TrialVersion

# What reading a damaged value can raise.
UNREADABLE = (Refusal, ValueError, LookupError, TypeError, AttributeError, NoResultFound)

_FURTHER = ("randomise_further", "record_manual_further")


@dataclass(frozen=True)
class Verdict:
    """No problem names an arm, so the blinded may run the check."""

    allocations: int
    audit_entries: int
    problems: list[str]


def verify(work: Work, trial_id: str) -> Verdict:
    """Give it a reading Work: on one snapshot it can run beside live calls."""
    try:
        trial = work.trial(trial_id)
    except (ValueError, TypeError):
        return Verdict(0, 0, ["The trial's own row is malformed, so nothing could be checked."])
    problems = []
    for check in (
        chain_problems,
        _versions,
        _set_up,
        commitment_problems,
        closing_problems,
        replay_problems,
        _against_audit,
        _unblindings,
        _kits,
        _kit_events,
        list_problems,
        envelope_problems,
        present_problems,
        message_problems,
    ):
        try:
            for problem in check(work, trial_id):
                problems.append(problem)
        except UNREADABLE as error:
            cause = error if isinstance(error, Refusal) else "A stored value is malformed."
            problems.append(f"A check could not finish. {cause}")
    further = select(func.count()).where(
        Allocation.trial_id == trial_id, Allocation.randomisation != MAIN
    )
    allocations = trial.allocated + work.session.execute(further).scalar_one()
    return Verdict(allocations, trial.audit_length, problems)


def _versions(work: Work, trial_id: str) -> Iterator[str]:
    rows = work.session.scalars(select(TrialVersion).filter_by(trial_id=trial_id)).all()
    for row in rows:
        if row.seal != version_seal(work.keys, row):
            yield f"Version {row.number} of the trial file has been changed."
    if work.trial(trial_id).version != len(rows):
        yield "The trial is not running on the latest version of its trial file."


def _set_up(work: Work, trial_id: str) -> Iterator[str]:
    protocol = work.protocol(trial_id)
    if {line.number: line.carrier for line in lines_of(work, trial_id)} != lines_in(protocol):
        yield "The trial's phone lines are not those of its trial file."
    loads = select(AuditEntry.after).filter_by(trial_id=trial_id, action="load_trial")
    begun = {(MAIN, 1): 1}
    for after in map(json.loads, work.session.scalars(loads.order_by(AuditEntry.sequence))):
        begun |= dict.fromkeys(after.get("periods", {}).items(), after["version"])
    begun = {(name, n): version for (name, n), version in begun.items() if name in protocol.parts}
    periods = select(Period.randomisation, Period.number, Period.first_version)
    present = select(Randomisation.name, Randomisation.period)
    stored, latest = (
        work.session.execute(q.filter_by(trial_id=trial_id)).all() for q in (periods, present)
    )
    if {(name, n): version for name, n, version in stored} != begun or dict(latest) != dict(
        sorted(begun)
    ):
        yield "The trial's randomisations and periods are not those of its trial file."
        return
    for name, part in protocol.parts.items():
        arms = arms_of(work, trial_id, name)
        # A draft's arms are numbered afresh each time. After that, a new one takes the next number.
        in_order = (name, 2) in begun or part.varies_arms or arms == list(part.arm_names)
        if sorted(arms) != sorted(part.arm_names) or not in_order:
            yield "The trial's arms are not those of its trial file."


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
        if action == "renumber":
            new = target(json.loads(after)["subject"])
            audited, audited_kits[new] = audited - {name} | {new}, audited_kits.pop(name, [])
        if action in ("randomise", "record_manual", "dispense", *_FURTHER):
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
        (
            Allocation,
            "allocations",
            sum(map(actions.__getitem__, ("randomise", "record_manual", *_FURTHER))),
        ),
        (Unblinding, "unblindings", actions["unblind"]),
        (TrialVersion, "versions of the trial file", actions["load_trial"]),
        (ListPart, "list imports", actions["add_list"]),
    ):
        found = work.session.scalar(select(func.count()).where(table.trial_id == trial_id))
        if found != expected and (table is not Allocation or stored == audited):
            yield f"There are {found} {noun}, but the audit trail has {expected}."


def _unblindings(work: Work, trial_id: str) -> Iterator[str]:
    entries = select(AuditEntry).filter_by(trial_id=trial_id).order_by(AuditEntry.sequence)
    audited: dict[str, list[object]] = defaultdict(list)
    for e in work.session.scalars(entries.where(AuditEntry.action.in_(["unblind", "renumber"]))):
        after = json.loads(e.after)
        if e.action == "renumber":
            audited[target(after["subject"])] = audited.pop(e.target, [])
        else:
            audited[e.target].append((e.at, e.actor, e.reason, after))
    for u, identifier, _, kit in work.session.execute(code_breaks(operator(trial_id))):
        name = target(identifier) if identifier else f"kit {kit}"
        if (u.at, u.by, u.reason, audited_details(u, kit)) not in audited[name]:
            yield f"An unblinding of {name} differs from the audit trail."


def _kits(work: Work, trial_id: str) -> Iterator[str]:
    held = (
        select(
            Dispensing.kit_id,
            Dispensing.subject_id,
            Allocation.randomisation,
            Allocation.arm,
            Dispensing.treatment_period,
        )
        .join_from(Dispensing, Subject)
        .join(Allocation, Allocation.subject_id == Subject.id)
        .where(Allocation.randomisation == func.coalesce(Dispensing.randomisation, MAIN))
    )
    holders: dict[int, list[tuple[int | None, str | None]]] = defaultdict(list)
    products = {name: cache(part.product) for name, part in work.protocol(trial_id).parts.items()}
    for kit_id, subject_id, name, arm, period in work.session.execute(
        held.where(Subject.trial_id == trial_id, Dispensing.deallocated_at.is_(None))
    ):
        holders[kit_id].append((subject_id, products[name](arm, period)))
    kits = select(Kit.id, Kit.code, Kit.arm, Kit.block, Kit.seal, Kit.subject_id, Kit.status)
    for kit in work.session.execute(kits.filter_by(trial_id=trial_id).order_by(Kit.code)):
        if kit.seal != kit_seal(work.keys, trial_id, kit.code, kit.arm, kit.block):
            yield f"Kit {kit.code} has been changed or inserted."
        expected = [(kit.subject_id, kit.arm)] if kit.subject_id else []
        if holders.get(kit.id, []) != expected or (expected and kit.status == "New"):
            yield f"Kit {kit.code} does not agree with the record of who was given it."


def _kit_events(work: Work, trial_id: str) -> Iterator[str]:
    latest = select(func.max(KitEvent.id)).where(KitEvent.kit_id == Kit.id).correlate(Kit)
    same = [getattr(Kit, name).is_not_distinct_from(getattr(KitEvent, name)) for name in STATE]
    fits = exists().where(KitEvent.id == latest.scalar_subquery(), *same)
    odd = select(Kit.code).where(Kit.trial_id == trial_id, ~fits).order_by(Kit.code)
    for code in work.session.scalars(odd):
        yield f"Kit {code} is not as its latest event left it."

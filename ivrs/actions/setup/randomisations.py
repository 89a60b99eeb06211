"""A trial's randomisations: the period that each is in, and its arms."""

from bisect import bisect_right
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import bindparam, delete, exists, func, select

from ivrs.actions.core.gateway import Work, altered
from ivrs.protocol import Protocol
from ivrs.protocol.designs import is_adaptive
from ivrs.store.allocations import Allocation, TallyRow
from ivrs.store.envelopes import Envelope
from ivrs.store.kits import Kit
from ivrs.store.ledger import table_of
from ivrs.store.lists import ListPart
from ivrs.store.randomisations import MAIN, Arm, Period, Randomisation
from ivrs.store.seals import Values
from ivrs.store.trials import TrialVersion
from notifications.statements import run

_ROWS = table_of(Randomisation)
_ONE = select(_ROWS).where(
    _ROWS.c.trial_id == bindparam("trial"), _ROWS.c.name == bindparam("name")
)


@dataclass(frozen=True)
class Scope:
    """The allocations that are balanced against each other, and so share a tally."""

    trial: str
    randomisation: str
    period: int
    available: tuple[str, ...]


def scope_of(allocation: Allocation) -> Scope:
    a = allocation
    return Scope(a.trial_id, a.randomisation, a.period, tuple(a.available))


@dataclass(frozen=True)
class Place:
    """Where the next allocation goes. It is fixed before the draw."""

    scope: Scope
    number: int
    stored: Values  # the randomisation's row


def next_place(work: Work, protocol: Protocol, available: Sequence[str] = ()) -> Place:
    """In the protocol's own randomisation, by default among all its open arms."""
    work.lock(protocol.id)
    randomisation = protocol.randomisation
    which = {"trial": protocol.id, "name": randomisation}
    row = run(work.session, _ONE, which)[0]._asdict()
    if not work.ledger.is_intact(_ROWS.name, row):
        raise altered(_ROWS.name)
    scope = Scope(protocol.id, randomisation, row["period"], tuple(available or protocol.open_arms))
    return Place(scope, row["allocated"] + 1, row)


def use_place(work: Work, place: Place, number: int) -> None:
    """No later allocation gets this number, nor a lower one."""
    if number >= place.number:
        work.ledger.update(place.scope.trial, _ROWS, [(place.stored, {"allocated": number})])


def first_versions(work: Work, part: Protocol) -> list[int]:
    """The version of the trial file with which each of its periods began."""
    own = select(Period.first_version).filter_by(trial_id=part.id, randomisation=part.randomisation)
    return list(work.session.scalars(own.order_by(Period.number)))


def period_of(firsts: Sequence[int], version: int) -> int:
    return bisect_right(firsts, version)


def last_version(work: Work, part: Protocol, period: int) -> int:
    """Of that period, so far."""
    later = first_versions(work, part)[period:]
    return later[0] - 1 if later else work.trial(part.id).version


def as_in_period(work: Work, part: Protocol, period: int) -> Protocol:
    return work.protocol(part.id, last_version(work, part, period)).part(part.randomisation)


def period_at(work: Work, part: Protocol, at: datetime) -> int:
    loaded = select(func.max(TrialVersion.number)).filter_by(trial_id=part.id)
    version = work.session.scalar(loaded.where(TrialVersion.loaded_at <= at)) or 0
    return max(period_of(first_versions(work, part), version), 1)


def has_secret_ratios(work: Work, part: Protocol) -> bool:
    """Ratios that follow an interim analysis would tell the trial team which arm is ahead."""
    replaced = part.method.kind == "simple" and len(first_versions(work, part)) > 1
    return replaced or is_adaptive(part)


def is_full(work: Work, protocol: Protocol) -> bool:
    """Whether the trial has as many subjects as its limit allows."""
    trial, limit = work.trial(protocol.id), protocol.whole.limit
    return limit is not None and trial.allocated - trial.in_error >= limit


def begin_periods(
    work: Work, protocol: Protocol, version: int, anew: Collection[str]
) -> dict[str, int]:
    """A first one for each new randomisation, and another for those named. Gives their numbers."""
    rows = select(Randomisation).filter_by(trial_id=protocol.id)
    rows = rows.execution_options(populate_existing=True)
    stored = {row.name: row for row in work.session.scalars(rows)}
    work.require_intact(*stored.values())
    for name in stored.keys() - protocol.parts.keys():  # only a draft can lose one
        for table in (TallyRow, Arm, Period):
            work.session.execute(delete(table).filter_by(trial_id=protocol.id, randomisation=name))
        work.delete(Randomisation, trial_id=protocol.id, name=name)
    begun = {}
    for name in protocol.parts:
        if name not in stored:
            work.session.add(Randomisation(trial_id=protocol.id, name=name, period=1, allocated=0))
            begun[name] = 1
        elif name in anew:
            begun[name] = stored[name].period = stored[name].period + 1
    work.session.flush()
    for name, number in begun.items():
        which = {"trial_id": protocol.id, "randomisation": name}
        work.session.add(Period(**which, number=number, first_version=version))
    work.session.flush()
    return begun


def has_begun(work: Work, trial_id: str) -> bool:
    """Whether anything depends on the design yet. Until then it is a draft, and all may change."""
    return any(
        work.session.scalar(select(exists().where(table.trial_id == trial_id)))
        for table in (Allocation, Kit, ListPart, Envelope)
    )


def arms_of(work: Work, trial_id: str, randomisation: str = MAIN) -> list[str]:
    """Every arm that it has had, in the order of their numbers."""
    names = select(Arm.name).filter_by(trial_id=trial_id, randomisation=randomisation)
    return list(work.session.scalars(names.order_by(Arm.number)))


def number_arms(work: Work, protocol: Protocol) -> None:
    """An arm keeps its number for good, and a new one takes the next."""
    if not has_begun(work, protocol.id):
        work.session.execute(delete(Arm).filter_by(trial_id=protocol.id))
    for name, part in protocol.parts.items():
        known = arms_of(work, protocol.id, name)
        new = [arm for arm in part.arm_names if arm not in known]
        for number, arm in enumerate(new, len(known) + 1):
            work.session.add(Arm(trial_id=protocol.id, randomisation=name, number=number, name=arm))

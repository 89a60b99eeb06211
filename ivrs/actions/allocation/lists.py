"""Prepared randomisation lists: storing, extending, withdrawing and reading them."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import takewhile

from sqlalchemy import ColumnElement, delete, func, select

import engine
from ivrs.actions.core.access import Actor, Can, admit
from ivrs.actions.core.audit import audit, checked_reason
from ivrs.actions.core.bulk import Changes, check_rows
from ivrs.actions.core.gateway import Gateway, Work, altered
from ivrs.actions.core.slices import Progress, changed_meanwhile, cut, write_slices
from ivrs.actions.setup.randomisations import as_in_period, first_versions
from ivrs.actions.setup.recovery import require_reconciled
from ivrs.actions.setup.sites import all_sites
from ivrs.actions.setup.trials import require_unclosed
from ivrs.errors import Conflict
from ivrs.protocol import Protocol
from ivrs.store.allocations import Allocation
from ivrs.store.ledger import table_of
from ivrs.store.lists import ListPart, ListSlot
from ivrs.store.randomisations import MAIN

ROWS_IN_A_SLICE = 5000

# Each slice is a part. All but the last have one of these before their source, so the file counts
# as imported only once it is whole, and the rest can be worked out again.
_UNFINISHED = {False: "unfinished ", True: "unfinished, appended "}

_WITHDRAWN = "withdrawn"
_SLOTS = select(ListSlot.stratum, ListSlot.position, ListSlot.arm)

_Slot = tuple[str, int, str]  # stratum, position, arm


@dataclass(frozen=True)
class ListRow:
    levels: Mapping[str, str]  # one for each factor
    arm: str


@dataclass(frozen=True)
class Stratum:
    levels: tuple[str, ...]
    used: int
    left: int


@dataclass(frozen=True)
class Extension:
    """Rows that have been checked against the list as it stood."""

    new: list[_Slot]  # each stratum's in order, and every stratum's first before any second
    changes: Changes
    stored: frozenset[str]  # the strata that had rows
    source: str
    append: bool
    version: int
    last_part: int
    size: int  # of all the trial's lists, which a withdrawal changes
    randomisation: str = MAIN

    @property
    def strata(self) -> int:
        """How many will have rows."""
        return len(self.stored.union(key for key, _, _ in self.new))


def allowed_levels(work: Work, protocol: Protocol) -> dict[str, tuple[str, ...]]:
    """Each factor's levels, with site and country taken from the trial's sites. A number
    without cuts has none, and is left out."""
    sites = all_sites(work, protocol.id)
    places = {
        "site": tuple(site.identifier for site in sites),
        "country": tuple(sorted({site.country for site in sites})),
    }
    levelled = (factor for factor in protocol.factors if not protocol.is_numeric(factor))
    return {f.name: protocol.levels_of(f) or places[f.name] for f in levelled}


def add_list(
    work: Work,
    actor: Actor,
    rows: Sequence[ListRow],
    *,
    append: bool = False,
    randomisation: str = MAIN,
) -> Changes:
    """Put the rows at the ends of their strata, in the randomisation's present period.

    Rows given before change nothing, and a longer edition of the whole stored list adds only
    what is new. With `append`, every row is taken as new.
    """
    actor.require(Can.DESIGN)
    admit(work, actor)
    extension = check_list(work, actor, rows, append=append, randomisation=randomisation)
    if extension.new:
        _store(work, actor, extension.source, extension.new)
    return extension.changes


def check_list(
    work: Work,
    actor: Actor,
    rows: Sequence[ListRow],
    *,
    append: bool = False,
    randomisation: str = MAIN,
) -> Extension:
    """What `add_list` would do. It only reads, and raises BadRows."""
    actor.require(Can.DESIGN)
    require_unclosed(work, actor.trial)
    protocol = listed_part(work, actor.trial, randomisation)
    allowed, prefix = allowed_levels(work, protocol), _present_prefix(work, protocol)

    def problems(row: ListRow) -> Iterator[str]:
        if row.arm not in protocol.open_arms:
            yield f'"{row.arm}" is not an arm. Use {", ".join(protocol.open_arms)}.'
        for name, levels in allowed.items():
            if (level := row.levels.get(name, "")) not in levels:
                yield f'"{level}" is not a level of {name}. Use {", ".join(levels[:12])}.'

    check_rows(rows, problems)
    given = _by_stratum((prefix + _key([row.levels[n] for n in allowed]), row.arm) for row in rows)
    source = work.keys.digest("list source", given)
    own = select(ListPart).filter_by(trial_id=actor.trial)
    parts = work.session.scalars(own.order_by(ListPart.id.desc())).all()
    marks = {mark + source: appended for appended, mark in _UNFINISHED.items()}
    begun = list(takewhile(lambda part: part.source in marks, parts))
    append = marks[begun[0].source] if begun else append
    slots = select(ListSlot.stratum, ListSlot.arm).filter_by(trial_id=actor.trial)
    slots = slots.where(_under(prefix)).order_by(ListSlot.position)
    stored = _by_stratum(work.session.execute(slots))
    before = stored
    if begun:
        before = _by_stratum(work.session.execute(slots.where(ListSlot.part_id < begun[-1].id)))

    warnings = []
    if append:
        pass
    elif any(part.source == source for part in parts):
        given = {}
    elif all(given.get(key, [])[: len(arms)] == arms for key, arms in before.items()):
        given = {key: arms[len(before.get(key, ())) :] for key, arms in given.items()}
    elif not begun and parts and _is_unfinished(parts[0]):
        raise Conflict(
            "The last import of a list was not finished. Import that file again first, or give "
            "--append to put these rows after the part of it that is stored."
        )
    elif not begun and any(part.source in marks for part in parts):
        raise Conflict(
            "Part of this file is stored, and other rows have been added since. Import the rows "
            "that are missing, in a file of their own."
        )
    else:
        warnings.append("These rows go after the stored list, which they do not replace.")
    new = [
        (key, position, arm)
        for key, arms in given.items()
        for position, arm in enumerate(arms, len(before.get(key, ())))
        if position >= len(stored.get(key, ()))
    ]
    new.sort(key=lambda slot: (slot[1] - len(before.get(slot[0], ())), slot[0]))
    return Extension(
        new=new,
        changes=Changes(added=len(new), unchanged=len(rows) - len(new), warnings=warnings),
        stored=frozenset(stored),
        source=source,
        append=append,
        version=work.trial(actor.trial).version,
        last_part=parts[0].id if parts else 0,
        size=_size(work, actor.trial),
        randomisation=randomisation,
    )


def _size(work: Work, trial_id: str) -> int:
    return work.session.scalar(select(func.count()).where(ListSlot.trial_id == trial_id)) or 0


def extend_in_slices(
    gateway: Gateway, actor: Actor, extension: Extension, progress: Progress | None = None
) -> None:
    """Store what `check_list` found, in transactions of its own.

    A stratum only ever grows at its end, so a subject who is randomised meanwhile gets the arm
    that the whole list would have given them.
    """
    actor.require(Can.DESIGN)
    slices, last_part = cut(extension.new, ROWS_IN_A_SLICE), extension.last_part
    size = extension.size
    latest = select(func.max(ListPart.id)).where(ListPart.trial_id == actor.trial)

    def write(work: Work, slots: Sequence[_Slot]) -> None:
        nonlocal last_part, size
        part = work.protocol(actor.trial).part(extension.randomisation)
        allowed = [set(each) for each in allowed_levels(work, part).values()]
        gone = any(
            level not in levels
            for key in {key for key, _, _ in slots}
            for level, levels in zip(_levels(key), allowed, strict=True)
        )
        now = work.session.scalar(latest) or 0, _size(work, actor.trial)
        if gone or now != (last_part, size):
            raise changed_meanwhile()
        mark = "" if slots is slices[-1] else _UNFINISHED[extension.append]
        last_part = _store(work, actor, mark + extension.source, slots)
        size += len(slots)

    write_slices(gateway, actor, slices, write, version=extension.version, progress=progress)


def withdraw_unused(work: Work, actor: Actor, reason: str, randomisation: str = MAIN) -> int:
    """Remove every row of the present period that nobody has been given, and return how many.
    Nobody can be randomised until another list is imported."""
    actor.require(Can.DESIGN)
    actor.require_present()
    reason = checked_reason(reason)
    admit(work, actor)
    require_unclosed(work, actor.trial)
    require_reconciled(work, actor.trial)  # or a row that was given could pass for unused
    prefix = _present_prefix(work, listed_part(work, actor.trial, randomisation))
    if any(list_problems(work, actor.trial)):
        raise altered(ListSlot.__tablename__)
    touched, count = set[int](), 0
    for each in _strata(work, actor.trial, randomisation):
        unused = delete(ListSlot).filter_by(
            trial_id=actor.trial, stratum=prefix + _key(each.levels)
        )
        unused = unused.where(ListSlot.position >= each.used)
        touched.update(work.session.scalars(unused.returning(ListSlot.part_id)))
        count += each.left
    if not count:
        raise Conflict("The list has no unused rows.")
    for part_id in sorted(touched):
        part = work.session.get_one(ListPart, part_id)
        part.seal = _seal(
            work, actor.trial, work.session.execute(_SLOTS.filter_by(part_id=part_id))
        )
    # A file that has lost rows is no longer known as imported, whichever of its slices lost them.
    parts = work.session.scalars(select(ListPart).filter_by(trial_id=actor.trial)).all()
    files = {part.source.split()[-1] for part in parts if part.id in touched}
    for part in parts:
        if part.source.split()[-1] in files:
            part.source = _WITHDRAWN
    audit(work, actor, "withdraw_list", "list", after={"allocations": count}, reason=reason)
    return count


def _is_unfinished(part: ListPart) -> bool:
    return part.source.startswith(tuple(_UNFINISHED.values()))


def _store(work: Work, actor: Actor, source: str, slots: Sequence[_Slot]) -> int:
    require_unclosed(work, actor.trial)
    seal = _seal(work, actor.trial, slots)
    part = ListPart(trial_id=actor.trial, at=work.now, source=source, seal=seal)
    work.session.add(part)
    work.session.flush()
    shared = {"trial_id": actor.trial, "part_id": part.id}
    rows = [{"stratum": s, "position": p, "arm": a, **shared} for s, p, a in slots]
    work.ledger.insert(actor.trial, table_of(ListSlot), rows)
    audit(work, actor, "add_list", "list", after={"allocations": len(slots)})
    return part.id


def prepared(
    work: Work, trial_id: str, randomisation: str = MAIN, period: int = 1
) -> engine.Prepared:
    """The stored list, as the engine reads it."""

    def arm_at(stratum: tuple[str, ...], position: int) -> str | None:
        slot = work.session.get(
            ListSlot, (trial_id, _prefix(randomisation, period) + _key(stratum), position)
        )
        work.require_intact(*filter(None, [slot]))
        return slot.arm if slot else None

    return arm_at


def listed_part(work: Work, trial_id: str, randomisation: str = MAIN) -> Protocol:
    part = work.protocol(trial_id).parts.get(randomisation)
    if part is None:
        raise Conflict(f'This trial has no randomisation called "{randomisation}".')
    if part.method.kind != "list":
        which = "randomisation" if part.whole.randomisations else "trial"
        raise Conflict(f'This {which} uses no list. Its trial file would need kind = "list".')
    return part


def strata(work: Work, actor: Actor, randomisation: str = MAIN, period: int = 0) -> list[Stratum]:
    """The allocations used and left in each stratum of a period, by default the present one, with
    levels in the factors' order."""
    actor.require(Can.OVERSEE)
    return _strata(work, actor.trial, randomisation, period)


def _strata(work: Work, trial_id: str, randomisation: str, period: int = 0) -> list[Stratum]:
    part = work.protocol(trial_id).part(randomisation)
    period = period or len(first_versions(work, part))
    part = as_in_period(work, part, period)
    drawn = select(Allocation.evidence).filter_by(
        trial_id=trial_id,
        randomisation=randomisation,
        period=period,
        manual=False,
        sibling_id=None,
    )
    used = Counter(
        tuple(evidence["levels"][factor.name] for factor in part.factors)
        for evidence in work.session.scalars(drawn.execution_options(yield_per=1000))
    )
    sizes = select(ListSlot.stratum, func.count()).filter_by(trial_id=trial_id)
    sizes = sizes.where(_under(_prefix(randomisation, period))).group_by(ListSlot.stratum)
    return [
        Stratum(levels := _levels(key), used[levels], size - used[levels])
        for key, size in sorted(work.session.execute(sizes))
    ]


def slots_of(
    work: Work, actor: Actor, randomisation: str, period: int
) -> Iterator[tuple[tuple[str, ...], int, str]]:
    """The levels, position from 0 and arm of every slot, used or not."""
    actor.require(Can.DESIGN)
    slots = _SLOTS.where(ListSlot.trial_id == actor.trial, _under(_prefix(randomisation, period)))
    for key, position, arm in sorted(work.session.execute(slots)):
        yield _levels(key), position, arm


def list_problems(work: Work, trial_id: str) -> Iterator[str]:
    """Parts of the list that differ from what was imported."""
    for part in work.session.scalars(select(ListPart).filter_by(trial_id=trial_id)).all():
        rows = work.session.execute(_SLOTS.filter_by(part_id=part.id))
        if part.seal != _seal(work, trial_id, rows):
            yield f"The list imported on {part.at:%d %b %Y} has been changed."


def _seal(work: Work, trial_id: str, slots: Iterable[tuple[str, int, str]]) -> str:
    return work.keys.digest("list", trial_id, sorted(map(tuple, slots)))


def _key(levels: Sequence[str]) -> str:
    return json.dumps(list(levels))


def _prefix(randomisation: str, period: int) -> str:
    """Of a stratum's key. Each period of each randomisation has a list of its own."""
    return "" if (randomisation, period) == (MAIN, 1) else f"{randomisation} {period} "


def _present_prefix(work: Work, part: Protocol) -> str:
    return _prefix(part.randomisation, len(first_versions(work, part)))


def _under(prefix: str) -> ColumnElement[bool]:
    return ListSlot.stratum.startswith(prefix + "[", autoescape=True)


def _levels(key: str) -> tuple[str, ...]:
    return tuple(json.loads(key[key.index("[") :]))


def _by_stratum(slots: Iterable[tuple[str, str]]) -> dict[str, list[str]]:
    arms = defaultdict(list)
    for key, arm in slots:
        arms[key].append(arm)
    return dict(arms)

"""The one action that makes an allocation, whatever the channel.

The allocations of one call commit together. Whatever could refuse them all is settled before the
first draw. After it, a randomisation can only be skipped: a refusal would undo a draw that the
caller could then work out.
"""

from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, chain, product

import engine
from ivrs.actions.allocation import caps
from ivrs.actions.allocation.enrolment import Entry, enrol, repeated, store
from ivrs.actions.allocation.entry_checks import check_entry
from ivrs.actions.allocation.lists import prepared
from ivrs.actions.allocation.packs import record_pack
from ivrs.actions.allocation.tallies import tally_for
from ivrs.actions.core.access import Actor, Can
from ivrs.actions.core.audit import audit
from ivrs.actions.core.gateway import Work
from ivrs.actions.core.notify import Audience
from ivrs.actions.patients.subjects import result_of, target
from ivrs.actions.setup.randomisations import Place, next_place
from ivrs.actions.setup.trials import seed_of
from ivrs.actions.supply import stock
from ivrs.errors import Conflict, Refusal
from ivrs.protocol.answers import Ineligible
from ivrs.protocol.catalogue import refusal
from ivrs.protocol.definition import Dose
from ivrs.protocol.prospects import Prospect, prospect, suitable_arms
from ivrs.protocol.results import Result, Skipped
from ivrs.store.subjects import Subject
from notifications.outbox import Draft


@dataclass(frozen=True)
class _Shelf:
    dose: Dose
    kits: dict[str, list[stock.Candidate]]  # by product
    stocked: list[str]  # the arms for which the site has a dose, or that need none


def randomise(
    work: Work,
    actor: Actor,
    *,
    site: str,
    subject: str | None,
    answers: Mapping[str, str],
    version: int | None = None,
    request: str | None = None,
    screened: bool = False,
    distinct: bool = False,
    different_from: int = 0,
    pack: str | None = None,
    sibling: str | None = None,
    offered: str | None = None,
) -> Result:
    """Allocate a subject. Tell nobody the result until the transaction has committed.

    `version` is that of the trial file when the questions were asked. The same `request` again
    gets the same result. `screened` says that another system has checked eligibility.

    A patient who may have been randomised already raises a Doubt. To say that they are a
    different patient, give its `about` as `different_from`; `distinct` says so of every subject.

    In a pack-first trial nothing is drawn, and `pack` is the code of the one that was used. Nor
    is anything drawn for the twin of a `sibling`.

    `answers` include those to the randomisations that are made with the main one. `offered` is
    the `offer` that was read back, which must still stand.
    """
    actor.require(Can.RANDOMISE)
    actor.require_present()
    if earlier := repeated(work, actor, request):
        return result_of(work, earlier)
    entry = check_entry(
        work,
        actor,
        site=site,
        subject=subject,
        answers=answers,
        version=version,
        request=request,
        screened=screened,
        distinct=distinct,
        different_from=different_from,
        sibling=sibling,
        offered=offered,
    )
    if entry.protocol.pack_first:
        return record_pack(work, actor, entry, pack or "")
    return allocate(work, actor, entry)


def allocate(work: Work, actor: Actor, entry: Entry, subject: Subject | None = None) -> Result:
    """For a checked entry: of a new subject, or of this one in a further randomisation."""
    audience = Audience(work, entry.protocol, entry.site)
    first, *joined = entry.ahead
    barred = {
        each.name: each.barred or caps.reached(work, each.part, each.facts) for each in joined
    }
    shelves = {
        each.name: _shelf(work, actor, audience.about(each.part), entry, each)
        for each in entry.ahead
        if not barred.get(each.name)
    }
    for each in joined:
        if each.part.method.kind == "list" and not barred[each.name]:
            _require_slots(work, audience.about(each.part), entry, each, barred)
    subject, result, arm, drafts = _one(
        work, actor, audience, entry, first, shelves[first.name], subject
    )
    arms, entries = {first.name: arm}, {first.name: entry}
    others: list[Result | Skipped] = []
    for each in joined:
        part, why = each.part, barred[each.name]
        anchor = entries.get(next(part.anchors()).randomisation)
        if anchor is not None and why is None:
            known = {**anchor.facts.known, **arms}
            settled = prospect(part, each.answers, entry.moment, known)
            if settled.barred or each.available is None or each.facts.pending:
                why = settled.barred or caps.reached(work, part, settled.facts)
            each = settled
        if anchor is None or why is not None:
            why = why or refusal(Ineligible, "not_qualified")
            after = {"randomisation": each.name}
            audit(work, actor, "skip", target(subject.identifier), after=after, reason=str(why))
            others.append(Skipped(each.name, why))
            continue
        own = replace(
            entry, protocol=part, answers=each.answers, earlier=known, sibling=None, alike=()
        )
        _, made, arms[each.name], more = _one(
            work, actor, audience.about(part), own, each, shelves[each.name], subject
        )
        entries[each.name] = own
        others.append(made)
        drafts += more
    result = replace(result, others=tuple(others)) if others else result
    work.send(audience.results("randomisation", actor, subject, result) + drafts)
    return result


def _shelf(work: Work, actor: Actor, audience: Audience, entry: Entry, ahead: Prospect) -> _Shelf:
    """Refuses unless every arm that the patient might be given can be supplied."""
    part = ahead.part
    dose = part.dose(ahead.facts.known, entry.moment)
    arms = [arm for arm, fits in suitable_arms(part, ahead.facts).items() if fits is not False]
    if not part.uses_kits:
        if part.blinded and not audience.trusted_with_arms("pharmacist"):
            raise refusal(Conflict, "no_pharmacist")
        return _Shelf(dose, {}, arms)
    kits = stock.candidates(work, part, entry.site, dose)
    products = {arm: part.product(arm) for arm in arms}
    stocked = [arm for arm, p in products.items() if p is None or len(kits[p]) >= dose.count]
    shortage = part.kits.shortage
    if entry.sibling and shortage == "force":  # a twin cannot be given another arm
        shortage = "refuse"
    if len(stocked) < {"refuse": len(arms), "force": 1, "no_kit": 0}[shortage]:
        alerts = stock.stock_alerts(audience, "stock_refused")

        def record() -> None:
            stock.note_refusal(work, actor, entry.site)
            work.send(alerts)

        raise work.on_record(refusal(Conflict, "short_of_kits"), record)
    return _Shelf(dose, kits, stocked)


def _require_slots(
    work: Work,
    audience: Audience,
    entry: Entry,
    ahead: Prospect,
    barred: Mapping[str, Refusal | None],
) -> None:
    """Refuses unless a joined randomisation's list has a place, whatever is drawn before it."""
    part = ahead.part
    seed = seed_of(work, part.id, part.randomisation)
    before = [each for each in entry.ahead if each.name in part.named and not barred.get(each.name)]
    for arms in product(*map(_outcomes, before)):
        drawn = {each.name: arm for each, arm in zip(before, arms, strict=True) if arm}
        known = {**ahead.facts.known, **drawn}
        if not prospect(part, ahead.answers, entry.moment, known).barred:
            own = replace(entry, protocol=part, answers=ahead.answers, earlier=known, sibling=None)
            place = next_place(work, part)
            with tally_for(work, part, own.levels, scope=place.scope) as tally:
                _decide(work, audience, own, place, tally, seed)


def _outcomes(ahead: Prospect) -> Iterator[str | None]:
    """None is for being skipped."""
    part = ahead.part
    yield from ahead.available or part.open_arms
    if any(part.holds(condition, ahead.facts) is None for condition in part.conditions()):
        yield None


def _one(
    work: Work,
    actor: Actor,
    audience: Audience,
    entry: Entry,
    ahead: Prospect,
    shelf: _Shelf,
    subject: Subject | None,
) -> tuple[Subject, Result, str, list[Draft]]:
    """The subject, what they are told, their arm, and any messages but the result itself."""
    part = entry.protocol
    assert ahead.available is not None
    place = next_place(work, part, ahead.available)
    allocation = _draw(work, audience, entry, place, shelf.stocked)
    in_stock = shelf.stocked if allocation.first_choice else None
    product = part.product(allocation.arm) if allocation.arm in shelf.stocked else None
    kits = {kit.id: kit.code for kit in shelf.kits.get(product or "", [])[: shelf.dose.count]}
    if subject is None:
        why = f"Declared a different patient from {', '.join(entry.alike)}" if entry.alike else ""
        subject, result = enrol(
            work, actor, entry, allocation, kits, why, place=place, in_stock=in_stock
        )
    else:
        result = store(work, actor, entry, subject, allocation, kits, place=place)
    drafts = audience.pharmacy(subject, allocation.arm) if part.blinded else []
    if kits:
        drafts += stock.running_low(audience, list(chain(*shelf.kits.values())), shelf.dose)
    elif subject.no_kit and part.section is None:
        drafts += stock.stock_alerts(audience, "stock_no_kit", subject=subject.identifier)
    return subject, result, allocation.arm, drafts


def _draw(
    work: Work, audience: Audience, entry: Entry, place: Place, stocked: list[str]
) -> engine.Allocation:
    part, levels, scope, number = entry.protocol, entry.levels, place.scope, place.number
    design = part.design_for(scope.available, entry.facts)
    seed = seed_of(work, part.id, part.randomisation)
    with tally_for(work, part, levels, scope=scope) as tally:
        if entry.sibling is not None:
            drawn = engine.manual(design, levels, entry.sibling.main.arm, seed, number)
        else:
            drawn = _decide(work, audience, entry, place, tally, seed)
        if part.uses_kits and part.kits.shortage == "force" and drawn.arm not in stocked:
            drawn = engine.force(design, drawn, forced_arm(design, stocked, seed, number), seed)
        engine.record(design, tally, drawn)
    return drawn


def _decide(
    work: Work, audience: Audience, entry: Entry, place: Place, tally: engine.Tally, seed: bytes
) -> engine.Allocation:
    """It changes nothing."""
    part, scope = entry.protocol, place.scope
    design = part.design_for(scope.available, entry.facts)
    slots = prepared(work, part.id, part.randomisation, scope.period)
    try:
        return engine.decide(design, tally, entry.levels, seed, place.number, slots)
    except engine.ListExhausted:
        alerts = audience.alerts("list")
        exhausted = refusal(Conflict, "list_exhausted")
        raise work.on_record(exhausted, lambda: work.send(alerts)) from None


def forced_arm(design: engine.Design, stocked: Sequence[str], seed: bytes, number: int) -> str:
    """One of the arms that are in stock, by their ratios."""
    arms = [arm for arm in design.arms if arm.name in stocked]
    ends = list(accumulate(arm.ratio for arm in arms))
    return arms[
        bisect_right(ends, int(engine.keyed_draw(seed, "in stock", number) * ends[-1]))
    ].name

"""Recording an allocation in a further randomisation that was made outside the gateway, or that
a restore has lost."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime

import engine
from ivrs.actions.allocation.earlier import earlier_facts
from ivrs.actions.allocation.enrolment import Entry, place_of, require_country, store
from ivrs.actions.allocation.further import further_part, require_anchored, require_not_in
from ivrs.actions.allocation.manual import arm_and_kits
from ivrs.actions.allocation.past import arm_warnings, drawn_again, in_its_period
from ivrs.actions.allocation.slips import cap_warnings, day_warnings, require_past
from ivrs.actions.allocation.tallies import tally_for
from ivrs.actions.core.access import Actor, Can
from ivrs.actions.core.audit import checked_reason
from ivrs.actions.core.gateway import Work
from ivrs.actions.core.notify import Audience
from ivrs.actions.core.replay import made_by
from ivrs.actions.core.warnings import heed
from ivrs.actions.patients.standings import standings
from ivrs.actions.patients.subjects import locked_subject, result_of
from ivrs.actions.setup.trials import require_unclosed, seed_of
from ivrs.actions.supply.handing_over import kit_warnings
from ivrs.protocol.answers import facts_of, read_all
from ivrs.protocol.prospects import missing_answer
from ivrs.protocol.results import Result
from ivrs.store.allocations import Allocation


def record_further(
    work: Work,
    actor: Actor,
    *,
    subject: str,
    randomisation: str,
    answers: Mapping[str, str],
    at: datetime,
    reason: str,
    arm: str | None = None,
    kits: Sequence[str] = (),
    request: str | None = None,
    warned: Sequence[str] | None = None,
) -> Result:
    """As `record_manual`. After a restore, enter them in the order in which they were made."""
    part = further_part(work.protocol(actor.trial), randomisation, any_kind=True)
    actor.require(Can.DESIGN if part.blinded and arm else Can.RECORD)
    actor.require_present()
    patient, reason = locked_subject(work, actor, subject), checked_reason(reason)
    part = work.protocol(actor.trial).part(part.randomisation)  # as it is under the lock
    if made_by(work, actor, Allocation, request, patient):
        return result_of(work, patient, None, part.randomisation)
    require_unclosed(work, actor.trial)
    every, site = standings(work, patient), patient.site
    require_not_in(work, part, patient, every)
    anchor = require_anchored(part, patient, every)
    require_country(part, site)
    require_past(work, at)
    known, unanswered = earlier_facts(work, part, every)
    known |= place_of(site)
    checked = read_all(part, answers, site.local(at), part.inessential(screened=True), known)
    if lack := missing_answer(part, facts_of(part, checked, site.local(at), known, unanswered)):
        raise lack
    version = work.trial(actor.trial).version
    details = (site, patient.identifier, checked, at.astimezone(UTC), request)
    arm, given = arm_and_kits(work, actor, part, arm, kits)
    entry, place, design = in_its_period(work, Entry(part, version, *details, earlier=known), arm)
    warnings = [*kit_warnings(given, site, entry.day), *day_warnings(work, entry, given, None)]
    warnings += [*cap_warnings(work, entry), *arm_warnings(actor, entry, arm)]
    if entry.day < anchor.moment.date():
        warnings.append("This is before the randomisation that it follows. Check the date.")
    if patient.status != "active":
        warnings.append(f"Subject {patient.identifier} is {patient.status}.")
    seed = seed_of(work, actor.trial, part.randomisation)
    made = engine.manual(design, entry.levels, arm, seed, place.number)
    with tally_for(work, entry.protocol, entry.levels, scope=place.scope) as tally:
        if work.trial(actor.trial).recovery is not None:
            made, differs = drawn_again(work, actor, entry, place, tally, made)
            warnings += differs
        heed(warnings, warned)
        engine.record(design, tally, made)
    codes = {kit.id: kit.code for kit in given}
    result = store(work, actor, entry, patient, made, codes, reason, place=place, warnings=warnings)
    work.send(Audience(work, part, site, at).results("randomisation", actor, patient, result))
    return replace(result, warnings=tuple(warnings))

"""A further randomisation of a subject who is in the trial already."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import timedelta
from typing import NoReturn

from ivrs.actions.allocation import caps
from ivrs.actions.allocation.earlier import earlier_facts
from ivrs.actions.allocation.enrolment import AlreadyRandomised, Entry, place_of, require_country
from ivrs.actions.allocation.offers import (
    optional_for,
    read_ahead,
    require_names,
    require_offer,
    turned_away,
)
from ivrs.actions.allocation.randomise import allocate
from ivrs.actions.core.access import Actor, Can
from ivrs.actions.core.gateway import Work
from ivrs.actions.core.replay import made_by
from ivrs.actions.patients.standings import Standing, standings
from ivrs.actions.patients.subjects import locked_subject, result_of
from ivrs.actions.setup.recovery import require_reconciled
from ivrs.actions.setup.trials import require_unclosed
from ivrs.actions.setup.versions import version_in_force
from ivrs.errors import Conflict, Refusal
from ivrs.protocol import Protocol
from ivrs.protocol.answers import fold
from ivrs.protocol.catalogue import refusal
from ivrs.protocol.conditions import named_in
from ivrs.protocol.prospects import missing_answer, prospect
from ivrs.protocol.results import Result
from ivrs.store.allocations import Allocation
from ivrs.store.subjects import Subject

_REDIALLED = timedelta(hours=12)


@dataclass(frozen=True)
class Opening:
    """What is known before a further randomisation's own questions are asked."""

    part: Protocol
    known: dict[str, str]  # with blinded arms; `shareable` is without
    unanswered: set[str]

    @property
    def shareable(self) -> dict[str, str]:
        """Just what the conditions of this call name, which is never a blinded arm."""
        named = named_in(each for part in self.part.group for each in part.conditions())
        return {name: value for name, value in self.known.items() if name in named}


def further_part(protocol: Protocol, name: str, *, any_kind: bool = False) -> Protocol:
    """By its name as somebody typed it: an open one with a call of its own, or else any."""
    among = list(protocol.parts.values())[1:] if any_kind else protocol.later
    for part in among:
        if part.randomisation == fold(name):
            return part
    raise refusal(Conflict, "unknown_randomisation", "randomisation")


def require_treated(work: Work, actor: Actor, subject: Subject) -> None:
    """A site that has stopped recruiting, or a trial at its limit, goes on with its subjects."""
    actor.require(Can.RANDOMISE)
    require_unclosed(work, actor.trial)
    require_reconciled(work, actor.trial)
    if not work.trial(actor.trial).randomising:
        raise refusal(Conflict, "randomisation_off")
    if subject.in_error:
        raise refusal(Conflict, "further_in_error", subject=subject.identifier)
    if subject.status != "active":
        raise refusal(Conflict, f"further_{subject.status}", subject=subject.identifier)


def require_anchored(part: Protocol, subject: Subject, every: Mapping[str, Standing]) -> Standing:
    name = next(part.anchors()).randomisation
    if name not in every or every[name].in_error:
        raise refusal(Conflict, "not_yet_in", subject=subject.identifier, randomisation=name)
    return every[name]


def require_not_in(
    work: Work, part: Protocol, subject: Subject, every: Mapping[str, Standing]
) -> None:
    if own := every.get(part.randomisation):
        result = result_of(work, subject, None, part.randomisation)
        raise AlreadyRandomised(subject.identifier, subject.site.local(own.moment), result)


def opening(work: Work, part: Protocol, subject: Subject) -> Opening:
    """Refuses a subject who is in it already, or whom nothing that is asked could let in."""
    every, site = standings(work, subject), subject.site
    require_not_in(work, part, subject, every)
    anchor = require_anchored(part, subject, every)
    if any(part.randomisation in part.part(name).named for name in every):
        values = {"subject": subject.identifier, "randomisation": part.randomisation}
        raise refusal(Conflict, "stage_passed", **values)  # it counted them as not in this one
    assert part.section is not None
    if part.section.within_days is not None:
        last = anchor.moment.date() + timedelta(part.section.within_days)
        if site.local(work.now).date() > last:
            values = {"subject": subject.identifier, "randomisation": part.randomisation}
            raise refusal(Conflict, "too_late", **values, day=last.isoformat())
    require_country(part, site)
    known, unanswered = earlier_facts(work, part, every)
    return Opening(part, known | place_of(site), unanswered)


def open_to(work: Work, actor: Actor, subject: Subject, wanted: str = "") -> list[Opening]:
    """Those that the subject could enter now, in the trial file's order. With none, it says why.
    A caller whose line dropped is told the result that they missed."""
    require_treated(work, actor, subject)
    found, obstacles, done = [], list[Refusal](), list[AlreadyRandomised]()
    protocol = work.protocol(actor.trial)
    for part in [further_part(protocol, wanted)] if wanted else protocol.later:
        try:
            start = opening(work, part, subject)
            ahead = prospect(part, {}, subject.site.local(work.now), start.known, start.unanswered)
            lack = ahead.barred or missing_answer(part, ahead.facts)
            if why := lack or caps.reached(work, part, ahead.facts):
                raise why
            found.append(start)
        except AlreadyRandomised as already:
            done.append(already)
        except Refusal as obstacle:
            obstacles += [obstacle] * (obstacle.code != "not_yet_in" or bool(wanted))
    if not found:
        last = sorted(done, key=lambda each: each.when)[-1:]
        lately = [each for each in last if work.now - each.when < _REDIALLED]
        nothing = refusal(Conflict, "none_further", subject=subject.identifier)
        raise [*lately, *obstacles, *last, nothing][0]
    return found


def check_further(
    work: Work,
    actor: Actor,
    *,
    subject: str | Subject,
    randomisation: str,
    answers: Mapping[str, str],
    version: int | None = None,
    request: str | None = None,
    screened: bool = False,
    offered: str | None = None,
) -> tuple[Subject, Entry]:
    """Every check that comes before the draw, except for stock. `subject` is an identifier, or
    what `locked_subject` gave in this transaction."""
    actor.require(Can.RANDOMISE)
    patient = locked_subject(work, actor, subject) if isinstance(subject, str) else subject
    part = further_part(work.protocol(actor.trial), randomisation)
    present = version_in_force(work, actor.trial, version, part.randomisation)
    require_treated(work, actor, patient)
    start, site = opening(work, part, patient), patient.site
    require_names(part, answers)
    optional, now = optional_for(actor, screened), site.local(work.now)
    ahead = read_ahead(part, answers, now, start.known, optional, unanswered=start.unanswered)
    require_offer(work, actor, ahead, site, patient.identifier, offered)
    details = (site, patient.identifier, ahead[0].answers, work.now, request)
    return patient, Entry(part, present, *details, earlier=start.known, ahead=ahead)


def exclude_further(
    work: Work, actor: Actor, *, subject: str, randomisation: str, answers: Mapping[str, str]
) -> NoReturn:
    """Turn away a subject whom the questions so far have ruled out, if that rule still holds."""
    patient = locked_subject(work, actor, subject)
    part = further_part(work.protocol(actor.trial), randomisation)
    start, now = opening(work, part, patient), patient.site.local(work.now)
    if why := prospect(part, answers, now, start.known, start.unanswered).barred:
        raise turned_away(work, actor, part, patient.site, patient.identifier, why)
    raise refusal(Conflict, "trial_changed")


def randomise_further(
    work: Work,
    actor: Actor,
    *,
    subject: str,
    randomisation: str,
    answers: Mapping[str, str],
    version: int | None = None,
    request: str | None = None,
    screened: bool = False,
    offered: str | None = None,
) -> Result:
    """As `randomise`, for that randomisation and any that are made with it."""
    actor.require(Can.RANDOMISE)
    actor.require_present()
    patient = locked_subject(work, actor, subject)
    if made := made_by(work, actor, Allocation, request, patient):
        return result_of(work, patient, None, made[0].randomisation)
    patient, entry = check_further(
        work,
        actor,
        subject=patient,
        randomisation=randomisation,
        answers=answers,
        version=version,
        request=request,
        screened=screened,
        offered=offered,
    )
    return allocate(work, actor, entry, patient)

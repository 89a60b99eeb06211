"""What a call or a text conversation needs to know on its way: the caller's menu, the site, and
whom a number stands for. Nothing here changes the trial."""

from dataclasses import replace

from ivrs.actions.allocation import further
from ivrs.actions.allocation.enrolment import require_new
from ivrs.actions.allocation.entry_checks import (
    chosen_site,
    recruiting_site,
    require_open,
)
from ivrs.actions.core.access import Actor, Can
from ivrs.actions.core.gateway import Work
from ivrs.actions.identity.sign_in import proof_mark
from ivrs.actions.patients.code_breaks import Case
from ivrs.actions.patients.follow_up import waiting_order
from ivrs.actions.patients.subjects import (
    find_subject,
    keyed_as,
)
from ivrs.actions.setup.lines import country_at_work
from ivrs.actions.setup.sites import find_site, only_site
from ivrs.actions.supply.dispensing import dispensable, given_kits_in, just_given, kits_so_far
from ivrs.actions.supply.screening import require_screened
from ivrs.actions.supply.shipments import has_shipments
from ivrs.dialogue.findings import (
    Caller,
    Candidate,
    Found,
    Offer,
    Place,
    Reply,
    Several,
    SiteOpen,
    Task,
)
from ivrs.dialogue.state import Form
from ivrs.errors import Conflict
from ivrs.protocol import Protocol
from ivrs.protocol.catalogue import refusal
from ivrs.protocol.voices import speech
from ivrs.store.sites import Site
from ivrs.store.subjects import Subject
from ivrs.telephony import code_breaks, supply

_NEEDS: dict[Task, Can] = {
    "randomise": Can.RANDOMISE,
    "code": Can.RANDOMISE,
    "kit": Can.DISPENSE,
    "unblind": Can.UNBLIND,
}


def caller_of(work: Work, actor: Actor, protocol: Protocol) -> Caller:
    assert actor.person is not None
    tasks = tuple(task for task, permission in _NEEDS.items() if actor.can(permission))
    if protocol.screening and actor.can(Can.RANDOMISE):
        tasks += ("screen",)
    if actor.can(Can.HOLD_STOCK) and has_shipments(work, actor):
        tasks += ("receive",)
    if protocol.later and actor.can(Can.RANDOMISE):
        tasks += ("further",)
    tasks += ("forward",) if waiting_order(work, actor) else ()
    language, voice = speech(protocol, actor.person, only_site(work, actor))
    person, proof = actor.person, proof_mark(work, actor)
    country = country_at_work(person)
    return Caller(person.id, person.number, tasks, language, voice, proof, country, person.name)


def open_site(
    work: Work, actor: Actor, protocol: Protocol, form: Form
) -> tuple[SiteOpen, Site | None]:
    new = form.task == "randomise"  # a site that has closed can still end a screening
    site = (recruiting_site if new else chosen_site)(work, actor, form.site)
    language, voice = speech(protocol, actor.person, site)
    if site is None:
        return SiteOpen(None, language, voice), None
    if new:
        require_open(work, actor, site)
    return SiteOpen(_place(work, site), language, voice), site


def look_up(work: Work, actor: Actor, protocol: Protocol, form: Form) -> tuple[Reply, Site | None]:
    """What the number that was given stands for, and the site of a subject whom it names."""
    identifier = form.subject or ""
    if (reply := _other_than_a_subject(work, actor, form, identifier)) is not None:
        return reply, None
    subject = (dispensable if form.task == "kit" else find_subject)(work, actor, identifier)
    return _subject(work, actor, protocol, form, subject), subject.site


def _other_than_a_subject(work: Work, actor: Actor, form: Form, identifier: str) -> Reply | None:
    if form.task == "randomise":
        place = find_site(work, actor, form.place.identifier if form.place else "")
        require_new(work, actor, identifier, place)
        require_screened(work, work.protocol(actor.trial), identifier, place)
        return Found(identifier)
    if form.task == "receive":
        return supply.look_up_shipment(work, actor, identifier)
    if form.task == "screen":
        return supply.look_up_screening(work, actor, form)
    if form.by_kit:
        return code_breaks.look_up_kit(work, actor, form, identifier)
    keyed = actor.channel == "phone" and not form.candidates
    if keyed and len(meant := keyed_as(work, actor, identifier)) > 1:
        return Several(
            tuple(Candidate(s.identifier, s.site.name, s.site.local(s.when)) for s in meant)
        )
    return None


def _subject(work: Work, actor: Actor, protocol: Protocol, form: Form, subject: Subject) -> Reply:
    found = Found(subject.identifier, subject_id=subject.id)
    if form.task == "code":
        return found
    if form.task == "further":
        return _further(work, actor, protocol, form, subject)
    if form.task == "kit":
        seen = kits_so_far(work, subject)
        among = given_kits_in(work, subject) if protocol.randomisations else {}
        offers = tuple(Offer(name) for name in among if name in protocol.parts)
        return replace(found, last_kit=just_given(work, subject), seen=seen, offers=offers)
    return code_breaks.found(work, actor, Case.of(subject))


def _further(work: Work, actor: Actor, protocol: Protocol, form: Form, subject: Subject) -> Found:
    """Only what the call's own version of the trial file has can be asked about."""
    openings = further.open_to(work, actor, subject, form.wanted)
    if any(each.part.randomisation not in protocol.parts for each in openings):
        raise refusal(Conflict, "trial_changed")
    offers = tuple(Offer(each.part.randomisation, each.shareable) for each in openings)
    return Found(
        subject.identifier, subject_id=subject.id, offers=offers, place=_place(work, subject.site)
    )


def _place(work: Work, site: Site) -> Place:
    now = site.local(work.now)
    return Place(site.identifier, site.name, now.date(), site.country, site.timezone, now)

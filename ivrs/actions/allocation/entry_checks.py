"""Whether a person, a site and a patient can randomise just now. Nothing here draws."""

from collections.abc import Mapping
from datetime import date
from math import inf
from typing import NoReturn

from ivrs.actions.allocation.enrolment import (
    Entry,
    lacks_country,
    place_of,
    require_country,
    require_new,
)
from ivrs.actions.allocation.offers import (
    optional_for,
    read_ahead,
    require_names,
    require_offer,
    turned_away,
)
from ivrs.actions.allocation.siblings import are_siblings, find_sibling, named_sibling
from ivrs.actions.core.access import Actor, Can, admit
from ivrs.actions.core.gateway import Work
from ivrs.actions.patients.duplicates import Lookalike, lookalikes, require_different
from ivrs.actions.setup.randomisations import is_full
from ivrs.actions.setup.recovery import RESTORED, require_reconciled
from ivrs.actions.setup.sites import find_site, only_site
from ivrs.actions.setup.trials import require_unclosed
from ivrs.actions.setup.versions import present_answers, version_in_force
from ivrs.actions.supply.screening import require_screened
from ivrs.errors import Conflict
from ivrs.protocol import Protocol
from ivrs.protocol.answers import BadAnswer, read_subject
from ivrs.protocol.catalogue import refusal
from ivrs.protocol.prospects import prospect
from ivrs.store.sites import Site


def require_recruiting(work: Work, actor: Actor, site: Site | None = None) -> None:
    """Whether the actor can randomise just now. Channels ask early, to save a caller's time."""
    actor.require(Can.RANDOMISE)
    trial = work.trial(actor.trial)
    require_unclosed(work, actor.trial)
    require_reconciled(work, actor.trial)
    if work.protocol(actor.trial).pack_first:
        return  # the patient has had the pack, so nothing may keep them off the record
    if not trial.randomising:
        raise refusal(Conflict, "randomisation_off")
    if is_full(work, work.protocol(actor.trial)):
        raise refusal(Conflict, "limit_reached")
    work.require_intact(*filter(None, [site]))
    if site is not None and not site.recruiting:
        raise refusal(Conflict, "site_closed", "site", site=site.name)


def recruiting_site(work: Work, actor: Actor, identifier: str | None) -> Site | None:
    """The site at which the actor will randomise, or None if they must be asked which."""
    require_recruiting(work, actor)
    return chosen_site(work, actor, identifier)


def chosen_site(work: Work, actor: Actor, identifier: str | None) -> Site | None:
    return only_site(work, actor) if identifier is None else find_site(work, actor, identifier)


def require_open(work: Work, actor: Actor, site: Site) -> None:
    """Whether the site can take a patient, in words for a caller."""
    require_recruiting(work, actor, site)
    if lacks_country(work.protocol(actor.trial), site):
        raise refusal(Conflict, "no_country", "site", site=site.name)


def require_eligible(
    work: Work,
    actor: Actor,
    protocol: Protocol,
    site: Site,
    subject: str | None,
    answers: Mapping[str, str],
    today: date,
) -> None:
    """Raises Ineligible, and logs the attempt."""
    if why := prospect(protocol, answers, today, place_of(site)).barred:
        raise turned_away(work, actor, protocol, site, subject, why)


def exclude(
    work: Work,
    actor: Actor,
    *,
    site: str,
    subject: str | None,
    answers: Mapping[str, str],
    version: int,
) -> NoReturn:
    """Turn a patient away whom the questions so far have ruled out, if that rule still holds."""
    protocol = work.protocol(actor.trial, version_in_force(work, actor.trial, version))
    place = find_site(work, actor, site)
    require_eligible(work, actor, protocol, place, subject, answers, place.local(work.now))
    raise refusal(Conflict, "trial_changed")


def check_entry(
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
    sibling: str | None = None,
    offered: str | None = None,
) -> Entry:
    """Every check that comes before the draw, except for stock. `randomise` has the arguments."""
    actor.require(Can.RANDOMISE)
    admit(work, actor)
    present = version_in_force(work, actor.trial, version)
    asked, protocol = work.protocol(actor.trial, version), work.protocol(actor.trial, present)
    trusted = actor.channel == "sms" and not actor.confirmed and asked.text.trust_mobile
    if trusted and not protocol.text.trust_mobile:
        raise refusal(Conflict, "trial_changed")
    place = find_site(work, actor, site)
    if protocol.subject.numbering is None:
        subject = read_subject(protocol, subject or "")
        require_new(work, actor, subject, place)
        require_screened(work, protocol, subject, place)
    elif subject:
        raise BadAnswer("This trial numbers its subjects itself. Give none.", field="subject")
    require_recruiting(work, actor, place)
    require_country(protocol, place)
    now, here, optional = place.local(work.now), place_of(place), optional_for(actor, screened)
    require_names(asked, answers)
    own = {q.name: answers[q.name] for q in asked.questions if q.name in answers}
    checked = present_answers(asked, protocol, own, now, optional, here)
    ahead = []
    if not protocol.pack_first:
        # Its own questions have been read, and one that was added meanwhile may go unanswered.
        def rest(part: Protocol) -> frozenset[str]:
            return optional(part) if part.section else frozenset(part.in_view)

        ahead = read_ahead(protocol, answers, now, here, rest, read=checked)
        named = named_sibling(work, actor, sibling).id if sibling and offered else None
        require_offer(work, actor, ahead, place, subject, offered, named)
    twin = find_sibling(work, actor, sibling, ahead[0]) if sibling and ahead else None
    keyed = actor.channel == "phone"
    alike = lookalikes(work, protocol, place, subject or None, checked, work.now, keyed=keyed)
    if actor.channel == "api":  # a program tells its own patients apart by their references
        alike = [each for each in alike if not _told_apart(each)]
    alike = [each for each in alike if not are_siblings(twin, each.subject)]
    require_different(work, actor, alike, subject, known=inf if distinct else different_from)
    others = tuple(dict.fromkeys(each.subject.identifier for each in alike))
    details = (place, subject or None, checked, work.now, request, others)
    return Entry(protocol, present, *details, ahead=ahead, sibling=twin)


def _told_apart(alike: Lookalike) -> bool:
    own = alike.sign == "same_identifier" and alike.subject.main.channel == "api"
    lost = (alike.subject.main.request or "").startswith(RESTORED)  # so was any reference
    return own or (alike.sign == "same_answers" and not lost)

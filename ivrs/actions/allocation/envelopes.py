"""Each site's sealed emergency list.

Its draws are a stream of their own, so opening an envelope tells nothing of the live sequence.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import cache, partial
from itertools import count, groupby, islice

from sqlalchemy import select

from engine.draws import keyed_draw
from ivrs.actions.core.access import Actor, Can, admit
from ivrs.actions.core.audit import audit, checked_reason
from ivrs.actions.core.gateway import Work
from ivrs.actions.core.notify import Audience
from ivrs.actions.patients.subjects import target
from ivrs.actions.setup.randomisations import first_versions, last_version, period_of
from ivrs.actions.setup.recovery import require_reconciled
from ivrs.actions.setup.sites import find_site
from ivrs.actions.setup.trials import require_unclosed, seed_of
from ivrs.actions.supply import stock
from ivrs.actions.supply.kit_events import change_kits
from ivrs.errors import Conflict, Refusal
from ivrs.protocol import Protocol
from ivrs.protocol.conditions import Facts, named_in
from ivrs.protocol.definition import Dose
from ivrs.protocol.designs import has_whole_ratios, is_adaptive
from ivrs.protocol.prospects import available_arms
from ivrs.store.envelopes import Envelope
from ivrs.store.kits import Kit
from ivrs.store.sites import Site
from ivrs.store.subjects import Subject

MOST_AT_ONCE = 200


@dataclass(frozen=True)
class Insert:
    """What goes into one envelope. In a blinded trial with kits it has no arm."""

    number: int
    arm: str | None
    kits: tuple[str, ...]


def sequence(seed: bytes, site_id: int, ratios: Sequence[int], period: int = 1) -> Iterator[int]:
    """Arms by position, in permuted blocks of two or three times the ratios.

    Envelopes that have been printed depend on this exact form.
    """
    stream = f"emergency {site_id}" + f" period {period}" * (period > 1)
    draws = (keyed_draw(seed, stream, counter) for counter in count(1))
    while True:
        times = 2 + int(next(draws) * 2)
        block = [arm for arm, ratio in enumerate(ratios) for _ in range(ratio * times)]
        while block:
            yield block.pop(int(next(draws) * len(block)))


def version_of(work: Work, envelope: Envelope) -> int:
    return envelope.version or last_version(work, work.protocol(envelope.trial_id), 1)


def _arms(work: Work, site: Site, more: int = 0) -> list[str]:
    """Of each of the site's envelopes, and of so many more. Each period has its own sequence."""
    present = work.protocol(site.trial_id)
    firsts, seed = first_versions(work, present), seed_of(work, site.trial_id)
    issued = [each.version for each in envelopes_of(work, site.trial_id, site)]
    found, before = list[str](), Counter[int]()
    for version, same in groupby([*issued, *[work.trial(site.trial_id).version] * more]):
        version = version or last_version(work, present, 1)
        period, protocol = period_of(firsts, version), work.protocol(site.trial_id, version)
        arms = protocol.design_for(_offered(protocol, site)).arms
        order = sequence(seed, site.id, [arm.ratio for arm in arms], period)
        start, before[period] = before[period], before[period] + len(list(same))
        found += [arms[index].name for index in islice(order, start, before[period])]
    return found


def _offered(protocol: Protocol, site: Site) -> Sequence[str]:
    """An envelope is sealed before anything is known of its patient."""
    conditions = named_in(arm.only_if for arm in protocol.arms if not arm.closed)
    if conditions - {"site"} or is_adaptive(protocol):
        raise Conflict(
            "In this trial a patient's arms or ratios cannot be known beforehand, so no envelope "
            "can be made for them. Agree another procedure for an outage."
        )
    if not has_whole_ratios(protocol):
        raise Conflict(
            "Envelopes are made in blocks, which cannot hold a decimal ratio. Agree another "
            "procedure for an outage."
        )
    return available_arms(protocol, Facts({"site": site.identifier}, date.min)) or ()


def envelopes_of(work: Work, trial_id: str, site: Site | None = None) -> list[Envelope]:
    query = select(Envelope).filter_by(trial_id=trial_id, **({"site_id": site.id} if site else {}))
    return list(work.session.scalars(query.order_by(Envelope.site_id, Envelope.number)))


def unopened(work: Work, trial_id: str, site: Site | None = None) -> list[Envelope]:
    found = envelopes_of(work, trial_id, site)
    return [each for each in found if each.subject_id is None and each.withdrawn_at is None]


def reservation(envelope: Envelope) -> str:
    """What its kits are reserved for."""
    return f"envelope {envelope.number} of site {envelope.site_id}"


def held_kits(work: Work, trial_id: str) -> dict[str, Envelope]:
    return {code: envelope for envelope in unopened(work, trial_id) for code in envelope.kits}


def _kits(work: Work, envelopes: Sequence[Envelope]) -> list[Kit]:
    codes = [code for envelope in envelopes for code in envelope.kits]
    if not codes:
        return []
    query = select(Kit).where(Kit.trial_id == envelopes[0].trial_id, Kit.code.in_(codes))
    return list(
        work.session.scalars(query.order_by(Kit.code).execution_options(populate_existing=True))
    )


def out_of_use(work: Work, envelopes: Sequence[Envelope]) -> list[str]:
    return [kit.code for kit in _kits(work, envelopes) if kit.status != "New"]


def use_by(work: Work, envelopes: Sequence[Envelope]) -> date | None:
    """One day for them all, since a kit's own expiry can betray its arm."""
    return min((kit.last_day for kit in _kits(work, envelopes) if kit.last_day), default=None)


def issue(work: Work, actor: Actor, site: str, how_many: int) -> list[Envelope]:
    """Add envelopes to the end of a site's list, and set their kits aside."""
    actor.require(Can.DESIGN)
    protocol = work.protocol(admit(work, actor).id)
    require_unclosed(work, actor.trial)
    require_reconciled(work, actor.trial)
    place = find_site(work, actor, site)
    if not 1 <= how_many <= MOST_AT_ONCE:
        raise Refusal(f"Ask for 1 to {MOST_AT_ONCE} envelopes.")
    before = len(envelopes_of(work, actor.trial, place))
    arms = _arms(work, place, how_many)[before:]
    kits = _choose_kits(work, protocol, place, arms) if protocol.uses_kits else [[] for _ in arms]
    made = [
        Envelope(
            trial_id=actor.trial,
            site=place,
            site_id=place.id,
            number=number,
            kits=codes,
            issued_at=work.now,
            version=work.trial(actor.trial).version,
        )
        for number, codes in enumerate(kits, before + 1)
    ]
    work.session.add_all(made)
    for envelope in made:
        ids = [kit.id for kit in _kits(work, [envelope])]
        change_kits(work, actor, "reserved", ids, {"reserved_for": reservation(envelope)})
    _audit(work, actor, "issue_envelopes", place, made)
    return made


def _choose_kits(work: Work, protocol: Protocol, site: Site, arms: list[str]) -> list[list[str]]:
    if protocol.pack_first:
        raise Conflict("A pack-first trial needs no envelopes: take a pack, and report it later.")
    if protocol.kits.rules:
        raise Conflict(
            "In this trial a subject's answers decide their kits, so none can be set aside "
            "beforehand. Agree another procedure for an outage."
        )
    each = protocol.kits.count
    shelf = stock.candidates(work, protocol, site, Dose(each * len(arms), protocol.kits.type))
    products = [protocol.product(arm) for arm in arms]
    if any(len(shelf[p]) < each * needed for p, needed in Counter(products).items() if p):
        raise Conflict(
            f"Site {site.identifier} has too few kits for {len(arms)} envelopes. "
            "Ask for fewer, or ship more kits."
        )
    return [[shelf[p].pop(0).code for _ in range(each)] if p else [] for p in products]


def inserts(work: Work, actor: Actor, site: Site, envelopes: Sequence[Envelope]) -> list[Insert]:
    """Whoever reads these knows what is to come, so that is audited."""
    actor.require(Can.DESIGN)
    if not envelopes:
        raise Conflict(f"Site {site.identifier} has no sealed envelope. Issue some.")
    work.require_intact(*envelopes)
    today = site.local(work.now).date()
    if any(
        (kit.status, kit.location) != ("New", "Site")
        or kit.site_id not in (None, site.id)
        or (kit.last_day or date.min) < today
        for kit in _kits(work, envelopes)
    ):
        raise Conflict(
            "A kit in these envelopes must not be given. Withdraw them, and issue others."
        )
    arms, blinded = _arms(work, site), work.protocol(actor.trial).blinded
    _audit(work, actor, "print_envelopes", site, envelopes)
    return [
        Insert(
            each.number, None if each.kits and blinded else arms[each.number - 1], tuple(each.kits)
        )
        for each in envelopes
    ]


def withdraw(work: Work, actor: Actor, site: str, reason: str) -> list[Envelope]:
    """End a site's unopened envelopes, and put their kits back in stock."""
    actor.require(Can.MANAGE)
    admit(work, actor)
    place, reason = find_site(work, actor, site), checked_reason(reason)
    if not (ended := unopened(work, actor.trial, place)):
        raise Conflict(f"Site {place.identifier} has no sealed envelope.")
    for envelope in ended:
        envelope.withdrawn_at = work.now
        own = [k.id for k in _kits(work, [envelope]) if k.reserved_for == reservation(envelope)]
        change_kits(work, actor, "released", own, {"reserved_for": None}, reason)
    _audit(work, actor, "withdraw_envelopes", place, ended, reason)
    return ended


def withdraw_all(work: Work, actor: Actor, reason: str, notice: str = "envelopes") -> None:
    """They are outdated. Nothing but a notice can stop a site from opening one."""
    for site in dict.fromkeys(each.site for each in unopened(work, actor.trial)):
        withdraw(work, actor, site.identifier, reason)
        audience = Audience(work, work.protocol(actor.trial), site)
        work.send(
            replace(audience.draft(notice, to, routes), urgent=True)
            for to in audience.holding("investigator", "pharmacist", "admin")
            if (routes := to.routes("email", "sms", "fax"))
        )


def find_envelope(work: Work, site: Site, number: int) -> Envelope:
    """One that has not been recorded yet. It may have been opened though withdrawn."""
    found = work.session.get(Envelope, (site.id, number)) if 0 < number < 2**31 else None
    if found is None:
        raise Conflict(f"Site {site.identifier} has no envelope {number}.", field="envelope")
    if found.subject_id is not None:
        raise Conflict(f"Envelope {number} has been recorded already.", field="envelope")
    return found


def contents(work: Work, envelope: Envelope) -> tuple[str, dict[int, str]]:
    """Its arm, and its kits' codes by id."""
    work.require_intact(envelope)
    kits = _kits(work, [envelope])
    if taken := [kit.code for kit in kits if kit.subject_id is not None]:
        raise Conflict(f'Kit "{taken[0]}" has since been given to another subject.', field="kit")
    return _arms(work, envelope.site)[envelope.number - 1], {kit.id: kit.code for kit in kits}


def mark_opened(work: Work, actor: Actor, envelope: Envelope, subject: Subject) -> None:
    envelope.subject_id = subject.id
    opened = {"site": envelope.site.identifier, "envelope": envelope.number}
    audit(work, actor, "open_envelope", target(subject.identifier), after=opened)


def envelope_problems(work: Work, trial_id: str) -> Iterator[str]:
    arms = cache(partial(_arms, work))
    for envelope in envelopes_of(work, trial_id):
        arm = arms(envelope.site)[envelope.number - 1]
        held = {kit.arm for kit in _kits(work, [envelope])} - {work.protocol(trial_id).product(arm)}
        subject = envelope.subject_id and work.session.get_one(Subject, envelope.subject_id)
        if held or (subject and subject.main.arm != arm):
            site = envelope.site.identifier
            yield f"Envelope {envelope.number} of site {site} does not follow from the seed."


def _audit(
    work: Work, actor: Actor, action: str, site: Site, of: Sequence[Envelope], reason: str = ""
) -> None:
    """The kits are sorted, so that the entry does not say which is in which envelope."""
    after: dict[str, object] = {"envelopes": [envelope.number for envelope in of]}
    if codes := sorted(code for envelope in of for code in envelope.kits):
        after["kits"] = codes
    audit(work, actor, action, f"site {site.identifier}", after=after, reason=reason)

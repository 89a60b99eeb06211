"""Carrying out what a call or a text conversation asks about kits, shipments and screening."""

from ivrs.actions.allocation.packs import find_pack
from ivrs.actions.core.access import Actor
from ivrs.actions.core.gateway import Work
from ivrs.actions.setup.sites import find_site
from ivrs.actions.supply import screening, shipments
from ivrs.actions.supply.dispensing import dispensable, dispense
from ivrs.actions.supply.needs import UNSCHEDULED, need_of, require_same_visits
from ivrs.dialogue.findings import Consignment, Done, Found, Pack, Plan
from ivrs.dialogue.state import Form
from ivrs.dialogue.supply import replaced_kits
from ivrs.protocol import Protocol
from ivrs.protocol.answers import read_subject
from ivrs.protocol.results import Result
from ivrs.protocol.wording import Words


def _reason(protocol: Protocol, form: Form) -> str:
    assert form.reason is not None
    return Words(protocol, protocol.language).reasons("kit")[form.reason]


def plan(work: Work, actor: Actor, words: Words, form: Form) -> Plan:
    require_same_visits(work, words.protocol)
    subject = dispensable(work, actor, form.subject or "")
    need = need_of(work, subject, _reason(words.protocol, form))
    visit = need.window.visit.name if need.window else ""
    kits = tuple(each.kit.code for each in need.replaces)
    return Plan(need.today, visit, kits, tuple(need.warnings(words)))


def another_kit(work: Work, actor: Actor, protocol: Protocol, form: Form) -> Result:
    """For just what was read back, whatever the calendar says by now."""
    require_same_visits(work, protocol)
    return dispense(
        work,
        actor,
        form.subject or "",
        _reason(protocol, form),
        despite_unblinding=bool(form.sure),
        seen=form.seen,
        visit=(form.plan.visit or UNSCHEDULED) if form.plan else None,
        answers=form.answers,
        replaces=replaced_kits(form),
        randomisation=form.offer.name if form.offer else None,
    )


def look_up_pack(work: Work, actor: Actor, form: Form) -> Pack:
    assert form.place is not None and form.pack is not None
    return Pack(
        find_pack(work, actor, find_site(work, actor, form.place.identifier), form.pack).code
    )


def look_up_shipment(work: Work, actor: Actor, number: str) -> Consignment:
    shipment = shipments.open_shipment(work, actor, number)
    return Consignment(str(shipment.number), shipment.site.name, tuple(shipment.kits))


def receive(work: Work, actor: Actor, words: Words, form: Form) -> Done:
    shipment = shipments.receive(work, actor, form.subject or "", form.problems)
    said = words("received", number=shipment.number)
    if unusable := shipments.out_of_use(work, shipment):
        said = f"{said} {words('received_but', count=len(unusable))}"
    return Done("received", said)


def look_up_screening(work: Work, actor: Actor, form: Form) -> Found:
    assert form.place is not None
    site = find_site(work, actor, form.place.identifier)
    identifier = read_subject(work.protocol(actor.trial), form.subject or "")
    if found := screening.in_screening(work, actor, identifier, site):
        kits, seen = screening.run_in_kits(work, found), screening.kits_so_far(work, found)
        return Found(found.identifier, screening=True, kits=tuple(kits), seen=seen)
    screening.require_registrable(work, actor, site, identifier)
    return Found(identifier)


def screen(work: Work, actor: Actor, words: Words, form: Form) -> Done:
    assert form.place is not None and form.subject is not None
    protocol, subject = words.protocol, words.characters(form.subject)
    reasons = Words(protocol, protocol.language).reasons("screen")
    if not form.screening:
        said, done = (
            "registered",
            screening.register(work, actor, form.place.identifier, form.subject),
        )
    elif (failed := (form.reason or 0) + len(reasons) - len(words.screening_options())) < 0:
        said, done = (
            "run_in_replaced",
            screening.replace_run_in(work, actor, form.subject, seen=form.seen),
        )
    else:
        said, done = "failed_screening", screening.fail(work, actor, form.subject, reasons[failed])
    return Done("screening", words(said, subject=subject), tuple(done.kits))

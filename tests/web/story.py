"""A scripted trial in which something of everything has happened, and the addresses it fills."""

from sqlalchemy import update

from ivrs.actions.allocation.amend import correct, mark_in_error
from ivrs.actions.allocation.manual import record_manual
from ivrs.actions.identity.api_keys import create_key
from ivrs.actions.identity.people import save_people
from ivrs.actions.patients import queries
from ivrs.actions.patients.unblind import Addressee, unblind
from ivrs.actions.setup.sites import SiteDetails, save_sites
from ivrs.actions.supply import screening, shipments
from ivrs.actions.supply.code_list import KitDetails, add_kits
from ivrs.actions.supply.dispensing import dispense
from ivrs.actions.supply.kit_updates import KitChange, update_kits
from ivrs.sandbox.phone import Call
from ivrs.store.calls import Call as CallRecord
from ivrs.store.screenings import Screening
from ivrs.store.subjects import Unblinding
from notifications import outbox
from notifications.binding import contents_of
from notifications.tables import Message
from tests.actions.shared import FAR
from tests.web.visitors import (
    ADMIN,
    INVESTIGATOR,
    MONITOR,
    OTHER_SITE,
    SAFETY,
    SUPPLIER,
    UNBLINDER,
    Clock,
)
from tests.world import ANSWERS, BLIND, PIN, mobile_of, person


def tell(world, text=BLIND):
    """Subjects 1 to 3 and 5 are at site 01, and subject 4 at site 02. Nothing here is random."""
    world.gateway.clock = clock = Clock()
    world.set_up(text).stock(blocks=5)
    world.do(
        None,
        save_people,
        [person(SAFETY, "Sia Roy", "safety"), person(MONITOR, "Mo Quinn", "monitor")],
    )
    world.do(ADMIN, save_sites, [SiteDetails("09", "Unused", "IE", "Europe/Dublin")])
    signing_in = (f"{INVESTIGATOR}#", f"{PIN}#")
    for sid, keys in {"CA1": ("1", "1001#", "1", "1", "64#", "1"), "CA2": ("1", "1002#")}.items():
        call = Call(world.network, world.protocol.phone, mobile_of(INVESTIGATOR), sid)
        call.request("/twilio/voice")
        call.press(*signing_in, *keys)
        call.hang_up(48)
    world.text(f"{world.trial} code 1001", sid="SM1")
    clock.advance(days=20)
    world.randomise("1002", sex="Male")
    world.randomise("1003", age="41")
    world.randomise("2001", by=OTHER_SITE, site="02")
    manual = {"site": "01", "subject": "1004", "answers": ANSWERS, "at": clock.now}
    world.do(ADMIN, record_manual, **manual, reason="Line down", kit="F01X5")
    world.do(INVESTIGATOR, dispense, "1001", "Kit lost")
    world.do(ADMIN, correct, "1001", {"age": "46"}, "Digits swapped")
    world.do(ADMIN, mark_in_error, "1003", "Entered twice")
    world.do(ADMIN, update_kits, ["F01X5"], KitChange(status="New"), "Never opened")
    world.do(UNBLINDER, unblind, "1001", "Collapse", Addressee(None, "Dr Ward", "ward@example.org"))
    world.do(ADMIN, queries.open_query, "1001", "Check the age", "The notes say 46.")
    world.do(INVESTIGATOR, queries.reply, 1, "It is 46.", "answer")
    world.do(OTHER_SITE, queries.open_query, "2001", "Consent form", "Which version?")
    world.do(ADMIN, create_key, label="REDCap")
    first_message = world.id_of(Message)
    with world.gateway.write() as work:
        outbox.set_unreachable(work.session, mobile_of("401"), True, work.now)
        failed = {"status": "failed", "attempts": 3, "error": "No mailbox", "finished_at": work.now}
        work.session.execute(update(Message).filter_by(id=first_message).values(failed))
    return world


def ship_and_screen(world, text=BLIND):
    """Shipment 1, which is all that the depot had, is on its way to site 01, where subject 1800
    is in screening. From now on, nobody can be randomised who was not registered."""
    world.do(None, save_people, [person(SUPPLIER, "Del Moss", "supplier")])
    arms = world.protocol.arm_names * 2
    world.do(None, add_kits, [KitDetails(f"W{n}", a, expiry=FAR) for n, a in enumerate(arms)])
    world.do(ADMIN, shipments.send, "01", 50)
    world.load(text + "[screening]\n", "Patients are now registered first")
    world.do(INVESTIGATOR, screening.register, "01", "1800")
    return world


def routes(world):
    """Each (method, rule) of the web view. A rule inside a trial is given from there on."""
    return {
        (method, rule.rule.removeprefix("/trials/<trial_id>/"))
        for rule in world.app.url_map.iter_rules()
        if rule.endpoint.startswith("web.")
        for method in rule.methods - {"HEAD", "OPTIONS"}
    }


def example(world, rule):
    """An address that the story fills, at site 01."""
    names = {"reports": "recruitment", "downloads": "allocations", "uploads": "allocations"}
    values = {"<identifier>": "09", "<number>": "103", "<path:filename>": "style.css"}
    values |= {"<site>": "01", "<id:number>": "1", "<name>": names.get(rule.partition("/")[0], "")}
    for gap, table in {
        "<id:call_id>": CallRecord,
        "<id:message_id>": Message,
        "<id:unblinding_id>": Unblinding,
    }.items():
        if gap in rule:
            values[gap] = str(world.id_of(table))
    if "<id:screening_id>" in rule:
        registered = world.rows(Screening, trial_id=world.trial)
        values["<id:screening_id>"] = str(registered[0].id if registered else 1)
    if "<code>" in rule:
        values["<code>"] = code_of(world, world.id_of(Message, kind="unblinding"))
    for gap, value in values.items():
        rule = rule.replace(gap, value)
    return rule


def code_of(world, message_id):
    """The code that only this message's reader is given."""
    with world.gateway.read() as work:
        secret = contents_of(work.keys, work.session.get_one(Message, message_id)).secret
    return f"{secret}{message_id:04}"

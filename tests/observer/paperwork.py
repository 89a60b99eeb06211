"""All else that the blinded can read, and a check that it holds nothing the observer has missed.

The observer reasons from the kit list, flags, alerts, orders and refusals. The rest must only
repeat those: no other column or kind of entry, no arm's name, and kits always in order of code.
"""

import csv
import json
import re
from contextlib import suppress

from ivrs.actions.core.audit import entries
from ivrs.actions.oversight.attention import attention
from ivrs.actions.oversight.messages import messages
from ivrs.actions.setup.sites import all_sites
from ivrs.actions.supply.accountability import site_log
from ivrs.actions.supply.by_arm import stock_by_arm
from ivrs.actions.supply.kit_view import kit_rows
from ivrs.actions.supply.resupply import warn_of_supply
from ivrs.actions.supply.shipments import shipments
from ivrs.actions.supply.stock import warn_of_stock
from ivrs.errors import Denied, NotFound
from ivrs.files.exports.download import export
from tests.observer.playing import ADMIN, ARM_NAMES, INVESTIGATOR, UNBLINDER

COLUMNS = {
    *("code", "type", "batch", "expiry", "buffer", "last_day", "countries", "notes", "status"),
    *("location", "site", "site_identifier", "subject", "number", "updated_at"),
}
LOG_COLUMNS = {"id", "site_id", "screened"}
EXPORTED = {
    *("id", "patientId", "code", "kitType", "batch", "expiryDate", "expiryBuffer", "kitStatus"),
    *("dispensedVisit", "location", "siteId", "dateUpdate", "siteName", "visit"),
}
AUDITED = {
    "add_kits": {"kits"},
    "order_shipment": {"site", "kits"},
    "send_shipment": {"kits"},
    "receive_shipment": {"retired"},
    "randomise": {"site", "number", "kits", "answers", "version"},
    "dispense": {"kits", "visit"},
    "export": {"format", "unblinded", "decrypted"},
}
# The alerts that depend on no one arm's stock.
ALERT = re.compile(
    r"\w+ is low on kits\.|\w+: kits that pass their last day .*|The depot is running out .*"
)
_ADDRESSES = ("ada@", "mia@", "uri@", "+12025550201", "+12025550103", "+12025550301")


def unexplained(trial):
    """Each thing that a blinded role can read, and that the observer has no account of."""
    world = trial.world
    with world.gateway.write() as work:
        warn_of_stock(work, world.trial)
        warn_of_supply(work, world.trial)
    found = []
    for role in (ADMIN, INVESTIGATOR, UNBLINDER):
        with world.acting(role) as (work, actor):
            for read in (_kit_list, _flags, _shipments, _logs, _by_arm, _audit, _message_list):
                with suppress(Denied):
                    found += read(trial, work, actor)
        with suppress(Denied):
            found += _export(world, actor)
    for _, address, body in world.outbox():
        found += _text(body) if address.startswith(_ADDRESSES) else ()
    lines = [line for *_, body in world.outbox("stock") for line in body.splitlines()[2:]]
    return found + [line for line in lines if not ALERT.fullmatch(line)]


def _text(text):
    if (codes := re.findall(r"K\d{8}", text)) != sorted(codes):
        yield f"kits out of order: {text}"
    yield from (f"an arm's name: {text}" for name in ARM_NAMES if name in text)


def _rows(trial, rows, more=frozenset()):
    yield from {name for row in rows for name in row._fields} - COLUMNS - more
    yield from _text(str(rows))
    yield from (row for row in rows if row.status != trial.kits[row.code]["status"])


def _kit_list(trial, work, actor):
    return _rows(trial, work.session.execute(kit_rows(work, actor)).all())


def _logs(trial, work, actor):
    for site in all_sites(work, actor.trial):
        with suppress(NotFound):
            yield from _rows(trial, [e.kit for e in site_log(work, actor, site)], LOG_COLUMNS)


def _flags(trial, work, actor):
    low = trial.steps[-1]["low"]
    return [each for each in attention(work, actor).low_stock if not low[each.site.name]]


def _shipments(trial, work, actor):
    noted = [codes for step in trial.steps for *_, codes in step.get("orders", ())]
    for each in work.session.scalars(shipments(actor)):
        yield from _text(str(each.kits)) if each.kits in noted else [f"shipment {each.number}"]


def _by_arm(trial, work, actor):
    return [stock_by_arm(work, actor)]


def _audit(trial, work, actor):
    trail = sorted(work.session.scalars(entries(actor)), key=lambda entry: entry.sequence)
    first = [entry.action for entry in trail].index("add_kits")
    for entry in trail[first:]:
        details = json.loads(entry.before or "{}") | json.loads(entry.after or "{}")
        if entry.action not in AUDITED or details.keys() - AUDITED[entry.action]:
            yield f"audited: {entry.action} {details}"
        yield from _text(f"{entry.target} {details} {entry.reason}")


def _message_list(trial, work, actor):
    """It shows that a message went to somebody unblinded, so each must follow from a known step."""
    kinds = {each.kind for each in work.session.scalars(messages(actor))}
    shipping = {"packing", "shipment_sent", "shipment_replaces"}
    return kinds - {"randomisation", "pharmacy", "dispensing", "stock", "commitment"} - shipping


def _export(world, actor):
    text = b"".join(export(world.gateway, actor, "kits", mark=False).chunks).decode()
    yield from _text(text)
    rows = csv.DictReader(text.splitlines())
    yield from {name for row in rows for name, value in row.items() if value} - EXPORTED

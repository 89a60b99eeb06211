"""Setting up the demo's trial, and giving it a few weeks of made-up recruitment."""

import csv
import random
import secrets
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from importlib.resources import files

from ivrs.actions.allocation.loading import load_trial
from ivrs.actions.core.access import actor_for, operator
from ivrs.actions.core.gateway import Gateway
from ivrs.actions.identity.accounts import new_password, set_password
from ivrs.actions.identity.people import find_person
from ivrs.actions.oversight.scheduled import run_scheduled
from ivrs.actions.patients import follow_up
from ivrs.actions.patients.queries import open_query
from ivrs.actions.setup.sites import all_sites
from ivrs.actions.supply import shipments
from ivrs.actions.supply.code_list import KitDetails
from ivrs.actions.supply.kit_codes import generate_kits
from ivrs.actions.supply.resupply import resupply
from ivrs.files.imports import Options, import_sites, import_users
from ivrs.protocol import Protocol
from ivrs.telephony import calls, texts
from ivrs.telephony.carriers.interface import Text
from notifications.worker import drain

PIN = "246810"
WEEKS = 7
KITS = 320

_SAMPLE = files(__package__) / "sample"


@dataclass(frozen=True)
class Sample:
    protocol: Protocol
    people: list[dict[str, str]]
    password: str  # of every web account

    @property
    def phone(self) -> str:
        assert self.protocol.phone is not None
        return self.protocol.phone

    def mobile(self, number: str) -> str:
        return next(person["mobile"] for person in self.people if person["number"] == number)


def set_up(gateway: Gateway) -> Sample:
    """The trial, its sites, people and kits, as they were some weeks ago."""
    began = datetime.now(UTC) - timedelta(weeks=WEEKS, days=1)
    gateway.clock = lambda: began
    with gateway.write() as work:
        protocol = load_trial(work, (_SAMPLE / "trial.toml").read_text("utf-8")).protocol
    actor, users = operator(protocol.id), (_SAMPLE / "users.csv").read_bytes()
    import_sites(gateway, actor, (_SAMPLE / "sites.csv").read_bytes(), Options())
    import_users(gateway, actor, users, Options())
    sample = Sample(
        protocol, list(csv.DictReader(users.decode().split("\n"))), secrets.token_urlsafe(9)
    )
    password = new_password(gateway.keys, sample.password)
    with gateway.write() as work:
        like = KitDetails("", "", expiry=began.date() + timedelta(days=730), batch="HS-101")
        generate_kits(work, actor, KITS, None, like)
        for site in all_sites(work, protocol.id):
            shipments.receive(work, actor, shipments.send(work, actor, site.identifier).number)
        for email in filter(None, (person["email"] for person in sample.people)):
            set_password(work, email, password)
    return sample


def recruit(gateway: Gateway, sample: Sample) -> None:
    """Real calls and texts through the real dialogue, with the clock turned back."""
    chance = random.Random(1)
    now = datetime.now(UTC)
    days = sorted(WEEKS * 7 * chance.random() ** 1.4 for _ in range(48))[::-1]
    callers = chance.choices(["101", "102", "103", "104"], weights=[5, 3, 2, 2], k=len(days))
    past = _Past(gateway, sample, now)
    for index, (days_ago, number) in enumerate(zip(days, callers, strict=True)):
        past.now = now - timedelta(days=days_ago, minutes=30)
        past.supply()
        subject, sex, age = str(1001 + index), chance.choice("12"), str(chance.randint(35, 90))
        if index % 8 == 5:
            past.text(number, f"demo rnd {subject} {sex} {age}", "1", PIN)
        elif index % 12 == 7:
            past.call(number, "1", subject, "2")  # no consent
        elif index % 14 == 9:
            past.call(number, "1", subject, "1")  # hangs up
        else:
            past.call(number, "1", subject, "1", sex, age, "1", "1")
    past.call("201", "3", "1002", "2", "1", "1")
    with gateway.write() as work:
        asker = actor_for(work, find_person(work, sample.protocol.id, "201"), "web", "127.0.0.1")
        open_query(
            work, asker, "1003", "Age", "The consent form gives another age. Which is right?"
        )
    _send(gateway)
    past.call("201", "9", "1001", "2", "2", PIN)  # by fax, so that the inbox has one
    _send(gateway)
    past.now += timedelta(seconds=95)
    with gateway.write() as work:
        admin = find_person(work, sample.protocol.id, "201")
        actor = actor_for(work, admin, "web", "127.0.0.1", confirmed=True)
        fax = follow_up.require_waiting(work, actor)
        follow_up.close(work, actor, fax.id, "The duty doctor rang the helpline", reached=True)


def catch_up(gateway: Gateway) -> None:
    """Send the past's messages, so that what the worker sends next is the demo's own."""
    gateway.clock = lambda: datetime.now(UTC)
    run_scheduled(gateway)
    _send(gateway)


def _send(gateway: Gateway) -> None:
    no_receipts = gateway.settings.model_copy(update={"ivrs_public_url": ""})
    drain(gateway.transact, gateway.keys, no_receipts.providers, gateway.clock())


@dataclass
class _Past:
    gateway: Gateway
    sample: Sample
    now: datetime

    def __post_init__(self) -> None:
        self.gateway.clock = lambda: self.now

    def call(self, number: str, *inputs: str) -> None:
        sid, began = "CA" + secrets.token_hex(16), self.now
        calls.pick_up(self.gateway, sid, self.sample.mobile(number), self.sample.phone)
        for step, keys in enumerate([number, PIN, *inputs], 1):
            self.now += timedelta(seconds=5 + 2 * len(keys))
            calls.press(self.gateway, sid, step, keys)
        calls.hang_up(self.gateway, sid, (self.now - began).seconds + 8)

    def supply(self) -> None:
        """What was ordered earlier has arrived, and the gateway orders what is now needed."""
        actor = operator(self.sample.protocol.id)
        with self.gateway.write() as work:
            for each in work.session.scalars(
                shipments.shipments(actor).filter_by(status="ordered")
            ):
                shipments.dispatch(work, actor, each.number)
                shipments.receive(work, actor, each.number)
        resupply(self.gateway, actor.trial)

    def text(self, number: str, *bodies: str) -> None:
        for body in bodies:
            self.now += timedelta(seconds=25)
            parties = (self.sample.mobile(number), self.sample.phone)
            texts.receive(self.gateway, Text("SM" + secrets.token_hex(16), *parties, body))

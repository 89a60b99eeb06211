"""An installation for tests: a real database, the real app, and a phone that signs its webhooks."""

import os
import re
from contextlib import contextmanager
from datetime import date
from functools import cache, cached_property, partial
from unittest import mock

import pytest
from click.testing import CliRunner
from sqlalchemy import inspect, select

from ivrs.actions.allocation.loading import load_trial
from ivrs.actions.allocation.randomise import randomise
from ivrs.actions.core.access import actor_for, operator
from ivrs.actions.core.gateway import Gateway
from ivrs.actions.identity.people import PersonDetails, find_person, new_pin, save_people
from ivrs.actions.oversight.verify import verify
from ivrs.actions.setup.sites import SiteDetails, save_sites
from ivrs.actions.supply.code_list import KitDetails, add_kits
from ivrs.app import create_app
from ivrs.cli import main
from ivrs.sandbox.phone import Network
from ivrs.settings import Settings
from ivrs.store.keys import Keys
from ivrs.store.subjects import Subject
from notifications.encryption import decrypt_body
from notifications.tables import Message

both_databases = pytest.mark.parametrize("database", ["sqlite", "postgresql"])
# A module with this mark has its trials' `phone` at each kind of carrier in turn.
every_carrier = pytest.mark.parametrize(
    "carrier",
    ["twilio", *(pytest.param(kind, marks=pytest.mark.slow) for kind in ("somleng", "signalwire"))],
)

SECRET = "a secret key that only the tests use, ever"
SEED = bytes(range(32))
PIN = "73914682"
ANSWERS = {"consent": "yes", "sex": "Female", "age": "64"}

_QUESTIONS = """
[subject]
pattern = "[0-9]{4}"

[[questions]]
name = "consent"
ask = "Has the patient given written consent?"
type = "yes_no"
require = "yes"
[[questions]]
name = "sex"
ask = "What is the patient's sex?"
type = "choice"
choices = ["Female", "Male"]
[[questions]]
name = "age"
ask = "What is the patient's age in years?"
type = "number"
min = 18
max = 110

[[factors]]
name = "sex"
weight = 2
[[factors]]
name = "age"
cuts = [60]

[method]
kind = "minimisation"
imbalance = "range"
rule = "best"
probability = 0.8
"""

OPEN = f"""format = 1
id = "colon"
name = "Colon adjuvant trial"
phone = "+15005550006"
helpline = "+442079460000"
blinding = "open"
limit = 1000
arms = [{{ name = "Observation" }}, {{ name = "Levamisole", ratio = 2 }}]
{_QUESTIONS}"""

BLIND = f"""format = 1
id = "blind"
name = "Blind trial"
phone = "+15005550007"
helpline = "+442079460000"
blinding = "double"
limit = 1000
arms = [{{ name = "Verumab" }}, {{ name = "Placebo" }}]
{_QUESTIONS}"""

SITES = [
    SiteDetails("01", "Exeter", "GB", "Europe/London"),
    SiteDetails("02", "Auckland", "NZ", "Pacific/Auckland"),
    SiteDetails("03", "Lyon", "FR", "Europe/Paris", recruiting=False),
]
# Each has the PIN above, the email address <first name>@example.org, and mobile_of(number).
PEOPLE = {
    "101": ("Ines Vale", "investigator", "01"),
    "102": ("Omar Reed", "investigator", "02"),
    "103": ("Mia Cole", "investigator", "01 02 03"),
    "201": ("Ada Marsh", "admin", ""),
    "301": ("Uri Stone", "unblinder", ""),
    "401": ("Dev Nair", "designated", ""),
    "501": ("Pia Lund", "pharmacist", "01"),
    "601": ("Sam Holt", "statistician", ""),
}


def mobile_of(number):
    return f"+12025550{number}"


def settings_for(directory, **more):
    defaults = {"ivrs_public_url": "https://trials.example.org", "twilio_auth_token": "token" * 6}
    for name in [name for name in more if name.startswith("carriers__")]:
        _, carrier, key = name.split("__")
        more.setdefault("carriers", {}).setdefault(carrier, {})[key] = more.pop(name)
    return Settings(ivrs_data_dir=directory, ivrs_secret_key=SECRET, **(defaults | more))


@cache
def hashed_pin():
    return new_pin(Keys(SECRET), PIN)


def person(number, name, roles, sites="", **more):
    details = {"email": f"{name.split()[0].lower()}@example.org", "mobile": mobile_of(number)}
    details |= {"pin": hashed_pin(), **more}
    return PersonDetails(number, name, tuple(roles.split()), tuple(sites.split()), **details)


class World:
    """After `set_up`, the methods act on that trial."""

    def __init__(self, settings, carrier="twilio"):
        self.settings, self.carrier = settings, carrier
        self.gateway = Gateway(settings)
        self.hidden = {}  # by table, the primary keys that `rows` leaves out

    @cached_property
    def app(self):
        return create_app(self.gateway)

    @cached_property
    def network(self):
        return self.network_of(self.carrier)

    def network_of(self, carrier, **more):
        def post(path, form, headers):
            reply = self.app.test_client().post(path, data=form, headers=headers)
            return reply.status_code, reply.text

        account = self.settings.providers.accounts[carrier]
        key = (account.signing_key if account.kind == "signalwire" else account.token) or ""
        return Network(self.settings.ivrs_public_url, key, post, carrier, account.kind, **more)

    @property
    def environment(self):
        """For running `ivrs` on this installation."""
        values = self.settings.model_dump(exclude_defaults=True)
        for carrier, own in values.pop("carriers", {}).items():
            values |= {f"carriers__{carrier}__{key}": value for key, value in own.items()}
        return {name.upper(): str(value) for name, value in values.items()}

    def load(self, text, reason="", new_period=False):
        if self.carrier != "twilio":
            line = rf'lines = [{{ number = \1, carrier = "{self.carrier}" }}]'
            text = re.sub(r'(?m)^phone = (".*")', line, text)
        with self.gateway.write() as work:
            loaded = load_trial(work, text, reason, seed=SEED, new_period=new_period)
            self.protocol = loaded.protocol
        self.trial = self.protocol.id
        return self

    def set_up(self, text):
        """Nobody is sent the commitment to the seed, so that a test starts with an empty outbox."""
        unsent = mock.patch("ivrs.actions.identity.people.send_commitment")
        with unsent, self.load(text).acting() as (work, actor):
            save_sites(work, actor, SITES)
            save_people(work, actor, [person(number, *rest) for number, rest in PEOPLE.items()])
        return self

    def stock(self, blocks=10, sites=("01", "02"), arms=None, **details):
        """Blocks of one kit an arm at each site. The code A01X3 is block 3 of site 01."""
        details = {"expiry": date(2099, 12, 31), **details}
        kits = [
            KitDetails(
                f"{'ABCDEF'[(k + block) % 6]}{site}X{block}", arm, block, site=site, **details
            )
            for site in sites
            for block in range(1, blocks + 1)
            for k, arm in enumerate(arms or self.protocol.arm_names)
        ]
        with self.acting() as (work, actor):
            add_kits(work, actor, kits)
        return self

    @contextmanager
    def acting(self, number=None, channel="web", confirmed=True):
        """A write transaction and an actor: that person, or else the operator."""
        with self.gateway.write() as work:
            if number is None:
                yield work, operator(self.trial)
            else:
                who = find_person(work, self.trial, number)
                yield work, actor_for(work, who, channel, "127.0.0.1", confirmed=confirmed)

    def do(self, number, action, *arguments, **more):
        with self.acting(number) as (work, actor):
            return action(work, actor, *arguments, **more)

    def randomise(self, subject, by="101", site="01", **answers):
        return self.do(by, randomise, site=site, subject=subject, answers=ANSWERS | answers)

    def dial(self, caller="anonymous"):
        return self.network.dial(self.protocol.phone, caller)

    def signed_in(self, number="101", caller=None):
        call = self.dial(caller or mobile_of(number))
        call.press(f"{number}#", f"{PIN}#")
        return call

    def at_read_back(self, subject="1001", number="101"):
        call = self.signed_in(number)
        call.press("1", f"{subject}#", "1", "1", "64#")
        return call

    def text(self, body, number="101", sid=""):
        return " ".join(self.network.text(self.protocol.phone, mobile_of(number), body, sid))

    def rows(self, table, **where):
        """In any trial, but for the rows that the neighbouring trial began with."""
        hidden = self.hidden.get(table.__table__.name, ())
        with self.gateway.read() as work:
            query = select(table).filter_by(**where).order_by(*table.__mapper__.primary_key)
            found = work.session.scalars(query)
            return [row for row in found if inspect(row).identity not in hidden]

    def id_of(self, table, **where):
        """The id of the trial's first such row."""
        owner = "topic" if table is Message else "trial_id"
        return self.rows(table, **{owner: self.trial}, **where)[0].id

    def subjects(self):
        return self.rows(Subject, trial_id=self.trial)

    def outbox(self, kind=None):
        """(channel, address, body) of each queued message, even the confidential ones."""
        hidden = self.hidden.get(Message.__tablename__, ())
        with self.gateway.read() as work:
            return [
                (m.channel, m.address, decrypt_body(work.keys, m.sealed, m.channel))
                for m in work.session.scalars(select(Message).order_by(Message.id))
                if kind in (None, m.kind) and (m.id,) not in hidden
            ]

    def problems(self):
        with self.gateway.read() as work:
            return verify(work, self.trial).problems

    def ivrs(self, *arguments, input=None):
        """Runs the command in this process, by this installation's clock. One that is about to be
        restored has no gateway yet."""
        clock = {"clock": self.gateway.clock} if hasattr(self, "gateway") else {}
        opening = mock.patch("ivrs.cli.opening.Gateway", partial(Gateway, **clock))
        with mock.patch.dict(os.environ, self.environment), opening:
            return CliRunner().invoke(
                main, list(map(str, arguments)), input, catch_exceptions=False
            )


def spoken_kit(said):
    """The code in "The kit code is: S for Sierra, G for Golf, 6." """
    return "".join(part[0] for part in re.search(r"code is: ([^.]+)", said)[1].split(", "))

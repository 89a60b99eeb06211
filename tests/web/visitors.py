"""A visitor without a browser: they read pages, and send the forms that are on them."""

import re
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from functools import cache
from html import unescape
from html.parser import HTMLParser

from ivrs.actions.identity import accounts, web_sessions
from ivrs.actions.identity.people import find_person
from ivrs.store.accounts import Account
from ivrs.store.audit import AuditEntry
from ivrs.store.keys import Keys
from tests.world import SECRET

PASSWORD = "three unrelated words"
INVESTIGATOR, OTHER_SITE, ADMIN, UNBLINDER = "101", "102", "201", "301"
DESIGNATED, PHARMACIST, STATISTICIAN, SAFETY = "401", "501", "601", "701"
SUPPLIER, MONITOR = "801", "901"


class Clock:
    def __init__(self, now=datetime(2031, 7, 14, 9, 30, tzinfo=UTC)):
        self.now = now

    def __call__(self):
        return self.now

    def advance(self, **span):
        self.now += timedelta(**span)


@cache
def hashed_password():
    return accounts.new_password(Keys(SECRET), PASSWORD)


def register(world, number):
    """Gives a person the usual password, and returns their address."""
    with world.gateway.write() as work:
        email = find_person(work, world.trial, number).email
        if work.session.get(Account, email) is None:
            accounts.set_password(work, email, hashed_password())
    return email


class _Forms(HTMLParser):
    """What each form that posts would send if nothing were touched."""

    def __init__(self, html):
        super().__init__()
        self.forms, self.names, self.values, self.select = [], set(), {}, None
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        given = dict(attributes)
        name = given.get("name")
        if tag == "form":
            self.names, self.values = set(), {}
            if given.get("method") == "post":
                self.forms.append((given.get("action"), self.names, self.values))
        elif tag == "option" and "selected" in given:
            self.values[self.select] = [given["value"]]
        elif name:
            self.names.add(name)
            self.select = name
            box = given.get("type") in ("checkbox", "radio")
            if tag == "input" and "value" in given and (not box or "checked" in given):
                self.values.setdefault(name, []).append(given["value"])


class Page:
    def __init__(self, visitor, response):
        self.visitor, self.response = visitor, response
        self.status, self.path = response.status_code, response.request.full_path.rstrip("?")

    @property
    def html(self):
        return self.response.text

    @property
    def text(self):
        main = self.html.partition("<main")[2].partition(">")[2]
        return " ".join(unescape(re.sub(r"<[^>]*>", " ", main)).split())

    @property
    def rows(self):
        """The cells of each row in the body of the page's last table."""
        body = self.html.rpartition("</thead>")[2].partition("</table>")[0]
        return [
            [
                " ".join(unescape(re.sub(r"<[^>]*>", " ", cell)).split())
                for cell in re.findall(r"<t[dh]\b[^>]*>(.*?)</t[dh]>", row, re.DOTALL)
            ]
            for row in re.findall(r"<tr\b.*?</tr>", body, re.DOTALL)
        ]

    def form(self, **typed):
        """The address and values of the last form that has all these boxes."""
        fitting = [form for form in _Forms(self.html).forms if typed.keys() <= form[1]]
        assert fitting, f"No form has {list(typed)}: {self.text}"
        action, _, values = fitting[-1]
        return action or self.path, values | typed

    def submit(self, **typed):
        return self.visitor.post(*self.form(**typed))

    def confirm(self, **typed):
        return self.submit(password=PASSWORD, **typed)


class Visitor:
    """A path that does not start with a slash is inside the world's trial."""

    def __init__(self, world, app=None):
        self.world, self.client = world, (app or world.app).test_client()

    def _open(self, method, path, follow=True, **more):
        path = path if path.startswith("/") else f"/trials/{self.world.trial}/{path}"
        base = "https://localhost"
        reply = self.client.open(path, base, method=method, follow_redirects=follow, **more)
        reply.get_data()
        return Page(self, reply)

    def get(self, path, **more):
        return self._open("GET", path, **more)

    def post(self, path, values, **more):
        return self._open("POST", path, data=values, **more)

    @property
    def csrf(self):
        return {"csrf_token": self.get("/sign-in").form(email="")[1]["csrf_token"]}

    def sign_in(self, email, password=PASSWORD, code=""):
        return self.get("/sign-in").submit(email=email, password=password, code=code)

    @property
    def signed_in(self):
        return self.get("/account", follow=False).status == 200


def visitor(world, number):
    """Signed in already, without the time that checking a password takes."""
    email, someone = register(world, number), Visitor(world)
    with world.gateway.write() as work:
        token = web_sessions.start(work, email)
    with someone.client.session_transaction(base_url="https://localhost") as session:
        session["token"] = token
    return someone


def at_once(page, times, **typed):
    """Sends a page's form from several threads, as impatient clicks would."""
    path, values = page.form(**typed)
    together = threading.Barrier(times)

    def send(_):
        together.wait()
        return page.visitor.post(path, values)

    with ThreadPoolExecutor(times) as pool:
        return list(pool.map(send, range(times)))


def audited(world, action):
    return world.rows(AuditEntry, action=action)


def link_in(body):
    """The path of the one link in an email."""
    (path,) = re.findall(r"https://trials\.example\.org(\S*)", body)
    return path


def review(someone, subject="1001", **more):
    answers = {"q_consent": "yes", "q_sex": "Female", "q_age": "64"}
    numbered = {"subject": subject} if subject else {}
    return someone.get("randomise").submit(**numbered, **answers | more)

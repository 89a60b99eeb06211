"""Denied unless allowed: every route, with every role, another site and another trial."""

import re

from ivrs.actions.identity.people import save_people
from ivrs.actions.setup.trials import change_settings
from ivrs.store.audit import AuditEntry
from ivrs.store.calls import Call
from notifications.tables import Message
from tests.web.story import example, routes, ship_and_screen, tell
from tests.web.visitors import (
    ADMIN,
    DESIGNATED,
    INVESTIGATOR,
    MONITOR,
    OTHER_SITE,
    PASSWORD,
    PHARMACIST,
    SAFETY,
    STATISTICIAN,
    SUPPLIER,
    UNBLINDER,
    Visitor,
    visitor,
)
from tests.world import BLIND, OPEN, person

ROLES = {
    "i": INVESTIGATOR,
    "a": ADMIN,
    "u": UNBLINDER,
    "d": DESIGNATED,
    "p": PHARMACIST,
    "s": STATISTICIAN,
    "y": SAFETY,
    "z": SUPPLIER,
    "m": MONITOR,
}
PUBLIC = {
    "/sign-in": "GET POST",
    "/password/forgotten": "GET POST",
    "/password/new": "GET POST",
    "/acknowledge/<code>": "GET POST",
    "/static/<path:filename>": "GET",
}
ANY_ACCOUNT = {
    "/": "GET",
    "/account": "GET POST",
    "/account/two-step": "GET POST",
    "/invitations": "POST",
    "/sign-out": "POST",
}
# Who may read each page of a trial, and who may send its form, by the initials above.
IN_TRIAL = {
    "": ("iaudpsyzm", None),
    "profile": ("iaudpsyzm", "iaudpsyzm"),
    "overview": ("iaupsym", None),
    "subjects": ("iaupsym", None),
    "subjects/<id:number>": ("iaupsym", None),
    "subjects/<id:number>/result": ("iaupsym", None),
    "subjects/<id:number>/correct": ("a", "a"),
    "subjects/<id:number>/error": ("a", "a"),
    "subjects/<id:number>/change": ("ia", "ia"),
    "subjects/<id:number>/randomise": ("ia", "ia"),
    "subjects/<id:number>/manual": ("as", "as"),
    "ratios": ("s", "s"),
    "subjects/<id:number>/kit": ("ia", "ia"),
    "subjects/<id:number>/unblind": ("au", "au"),
    "subjects/<id:number>/query": ("ia", "ia"),
    "subjects/<id:number>/safety": ("y", "y"),
    "safety": ("y", None),
    "code-breaks": ("aupsm", None),
    "code-breaks/<id:unblinding_id>": ("aupsm", "au"),
    "code-breaks/kit": ("au", "au"),
    "code-breaks/card": ("aup", "aup"),
    "code-breaks/drill": ("asm", "a"),
    "randomise": ("ia", "ia"),
    "randomise/manual": ("as", "as"),
    "queries": ("iasm", None),
    "queries/<id:number>": ("iasm", "ia"),
    "script": ("iasm", None),
    "calls": ("asm", None),
    "calls/<id:call_id>": ("asm", None),
    "messages": ("asm", None),
    "messages/<id:message_id>": ("asm", None),
    "messages/<id:message_id>/again": (None, "a"),
    "kits": ("aszm", "az"),
    "supply": ("iapszm", None),
    "supply/order": ("az", "az"),
    "supply/shipments": ("iapszm", None),
    "supply/shipments/<id:number>": ("iapszm", "iapszm"),  # each step is tried in test_supply.py
    "supply/log/<site>": ("iapszm", "iapszm"),
    "supply/batches": ("aszm", "aszm"),
    "screening": ("iaupsym", "ia"),
    "screening/<id:screening_id>": ("iaupsym", "ia"),
    "reports": ("asm", None),
    "reports/<name>": ("asm", None),
    "reports/<name>/csv": ("asm", None),
    "reports/evidence": ("s", None),
    "reports/simulation": ("s", "s"),
    "downloads": ("asm", None),
    "downloads/<name>": ("asm", None),
    "uploads": ("as", None),
    "list/withdraw": ("s", "s"),
    "uploads/<name>": ("as", "as"),
    "audit": ("asm", "asm"),
    "specification": ("asm", None),
    "sites": ("asm", None),
    "sites/new": ("a", "a"),
    "sites/<identifier>/edit": ("a", "a"),
    "sites/<identifier>/delete": (None, "a"),
    "people": ("a", None),
    "people/new": ("a", "a"),
    "people/<number>": ("a", "a"),
    "people/<number>/access": (None, "a"),
    "people/<number>/pin": ("a", "a"),
    "settings": ("a", "a"),
    "settings/keys": ("a", "a"),
    "settings/keys/revoke": (None, "a"),
}
ALLOWED = {
    (method, rule): who
    for rule, both in IN_TRIAL.items()
    for method, who in zip(("GET", "POST"), both, strict=True)
    if who is not None
}
FILLED = {"once": "1", "step": "invite", "username": "blind-1", "text": "Hello", "subject": "1900"}


def knock(someone, method, rule, csrf):
    if method == "GET":
        return someone.get(example(someone.world, rule))
    return someone.post(example(someone.world, rule), FILLED | csrf | {"password": PASSWORD})


def test_every_route_is_one_whose_access_is_written_down_here(world):
    outside = {
        (m, rule) for rule, methods in (PUBLIC | ANY_ACCOUNT).items() for m in methods.split()
    }
    assert routes(world) == outside | ALLOWED.keys()


def test_each_role_gets_exactly_its_own_pages_and_forms(story):
    ship_and_screen(story)
    # The administrator goes last, since some of their forms take effect.
    for initial in "iudpsyzma":
        someone = visitor(story, ROLES[initial])
        csrf = someone.csrf
        for (method, rule), who in ALLOWED.items():
            page = knock(someone, method, rule, csrf)
            expected = {403} if initial not in who else {200} if method == "GET" else {200, 422}
            assert page.status in expected, (initial, method, rule, page.text)


def test_a_stranger_is_sent_to_sign_in_and_changes_nothing(story):
    stranger, before = Visitor(story), len(story.rows(AuditEntry))
    csrf = stranger.csrf
    for method, rule in routes(story):
        if rule not in PUBLIC:
            assert knock(stranger, method, rule, csrf).path.startswith("/sign-in"), rule
    assert len(story.rows(AuditEntry)) == before


def test_an_administrator_of_another_trial_finds_nothing(story):
    call, message = f"calls/{story.id_of(Call)}", f"messages/{story.id_of(Message)}"
    story.load(OPEN).do(None, save_people, [person("777", "Otto Lang", "admin")])
    outsider = visitor(story, "777")
    csrf = outsider.csrf
    for rule in (call, message, "subjects/1", "queries/1", "people/101", "sites/01/edit"):
        assert outsider.get(rule).status == 404, rule
    assert outsider.post(f"{message}/again", csrf).status == 404
    for rule in ("calls", "messages", "subjects", "queries", "people", "audit"):
        assert not re.search("1001|Ines", outsider.get(rule).text), rule
    story.trial = "blind"
    for method, rule in ALLOWED:
        page = knock(outsider, method, rule, csrf)
        assert (page.status, "Blind trial" in page.html) == (404, False), rule


def test_someone_at_another_site_finds_none_of_its_subjects_or_queries(world):
    text = BLIND + "[unblinding]\ninvestigators = true\n"
    story = ship_and_screen(tell(world, text), text)
    story.do(ADMIN, change_settings, investigator_edit=True)
    omar = visitor(story, OTHER_SITE)
    csrf = omar.csrf
    for method, rule in ALLOWED:
        if re.search("<id:(number|unblinding_id|screening_id)>|<site>", rule):
            expected = 403 if rule.endswith(("/error", "/safety", "/manual")) else 404
            assert knock(omar, method, rule, csrf).status == expected, rule
    assert omar.get("subjects/4/correct").status == omar.get("subjects/4/unblind").status == 200
    assert [row[1] for row in omar.get("subjects").rows] == ["2001"]
    assert not omar.get("subjects?q=01X").rows
    assert not omar.get("subjects?site=01").rows
    assert [row[1] for row in omar.get("queries").rows] == ["2001"]
    for path in ("overview", "supply", "supply/shipments", "screening"):
        assert "Exeter" not in omar.get(path).text
    entry = {"site": "01", "subject": "1900", "q_consent": "yes", "q_sex": "Male", "q_age": "50"}
    assert "not one of your sites" in omar.post("randomise", entry | csrf).text


def test_a_pharmacist_sees_arms_at_their_own_site_alone(story):
    pia = visitor(story, PHARMACIST)
    own = {s.identifier: s.arm for s in story.subjects() if s.identifier.startswith("1")}
    assert {row[1]: row[5] for row in pia.get("subjects").rows} == own
    assert pia.get("subjects/4").status == 404


def test_the_statisticians_reports_and_files_are_refused_to_an_administrator(story):
    ada = visitor(story, ADMIN)
    for path in (
        "reports/balance",
        "reports/balance/csv",
        "downloads/allocations?unblinded=yes",
        "downloads/workbook?unblinded=yes",
        "uploads/kits",
    ):
        assert ada.get(path).status == 403, path
        assert visitor(story, STATISTICIAN).get(path).status == 200, path
    assert visitor(story, STATISTICIAN).get("uploads/people").status == 403


def test_no_form_is_taken_without_its_own_sessions_csrf_token(story):
    ada, foreign = visitor(story, ADMIN), Visitor(story).csrf
    ada.get("overview")
    before = len(story.rows(AuditEntry))
    for method, rule in routes(story):
        if method == "POST":
            for token in ({}, foreign):
                assert knock(ada, method, rule, token).status == 400, rule
    assert len(story.rows(AuditEntry)) == before


def test_every_page_is_uncached_and_loads_nothing_from_elsewhere(story):
    ada = visitor(story, ADMIN)
    for rule in ["/nowhere", *(rule for method, rule in routes(story) if method == "GET")]:
        page = ada.get(example(story, rule))
        policy = page.response.headers["Content-Security-Policy"]
        assert "default-src 'none'" in policy
        assert "unsafe" not in policy
        if "static" not in rule:
            assert page.response.headers["Cache-Control"] == "no-store"
            assert not re.search(r'(src|href|action)="(https?:|//)| style=|<style', page.html)


def test_webhooks_and_the_api_get_no_cookie_policy_or_page(story):
    ada = visitor(story, ADMIN)
    for path in ("/twilio/voice", "/twilio/none", "/telnyx/fax/status", "/trials/blind/api/sites"):
        page = ada.post(path, {})
        assert page.status in (401, 403, 404, 405)
        assert not {"Set-Cookie", "Content-Security-Policy"} & set(page.response.headers.keys())
        assert "style.css" not in page.html

"""A monitor reads, and changes nothing. Their pages are listed in test_access.py."""

import pytest

from ivrs.actions.identity.people import save_people
from ivrs.errors import BadRows
from ivrs.store.audit import AuditEntry
from tests.actions.patients.test_private_answers import PATIENT, PRIVATE
from tests.operations.story import every_row
from tests.web.story import example, routes, ship_and_screen
from tests.web.visitors import MONITOR, PASSWORD, visitor
from tests.world import PIN, person

# Signing in and calling leave their own traces, which the trail's length would show.
TRACES = ("facts", "web_sessions", "calls", "call_steps", "trials", "audit_entries")
CHOICES = [{"step": step} for step in ("send", "cancel", "receive", "answer", "close", "fail")]
CHOICES += [{"what": what} for what in ("returned", "destroyed", "recall", "extend", "release")]


@pytest.mark.slow
def test_no_form_call_or_text_of_theirs_changes_anything(story):
    mo = visitor(ship_and_screen(story), MONITOR)
    typed = mo.csrf | {"password": PASSWORD, "reason": "Because", "text": "Hello", "once": "1"}
    typed |= {"codes": "A01X5", "expiry": "2099-06-01", "site": "01", "subject": "1900"}
    before, entries = every_row(story, but=TRACES), len(story.rows(AuditEntry))
    for method, rule in routes(story):
        if method == "POST" and rule[0] != "/" and rule != "profile":
            for choice in CHOICES:
                mo.post(example(story, rule), typed | choice)
    assert "Your role has no options on this line" in story.signed_in(MONITOR).said
    for text in ("randomise 1900 female 64 yes", "kit 1001", "unblind 1001", "received 1"):
        story.text(f"blind {text}", MONITOR)
        story.text(PIN, MONITOR)
    assert every_row(story, but=TRACES) == before
    assert [entry.action for entry in story.rows(AuditEntry)[entries:]] == []


@pytest.mark.slow
def test_they_see_every_sites_records_and_the_trail_but_no_encrypted_answer(world):
    world.set_up(PRIVATE).randomise("1001", "102", "02", **PATIENT)
    changes = world.do(None, save_people, [person(MONITOR, "Mo Quinn", "monitor", "01")])
    assert changes.warnings == ["Monitor 901 sees every site, listed or not."]
    mo = visitor(world, MONITOR)
    pages = [mo.get(path) for path in ("subjects/1", "audit", "downloads/allocations")]
    assert [("1001" in each.html, "QZX" in each.html) for each in pages] == [(True, False)] * 3
    assert mo.get("downloads/allocations?decrypt=yes").status == 403


def test_the_role_cannot_be_joined_to_another_whose_sites_it_would_widen(blind_trial):
    with pytest.raises(BadRows, match="can have no other role"):
        blind_trial.do(
            None, save_people, [person("101", "Ines Vale", "investigator monitor", "01")]
        )

"""A trial's lines: in its file, on its pages, and when it has none."""

import json
import re
from datetime import date

import pytest
from sqlalchemy import update

from ivrs.actions.identity.people import save_people
from ivrs.actions.patients.unblind import Addressee, unblind
from ivrs.actions.supply import shipments
from ivrs.actions.supply.code_list import KitDetails
from ivrs.actions.supply.kit_codes import generate_kits
from ivrs.errors import Conflict, Problems
from ivrs.protocol import parse_protocol
from ivrs.protocol.lines import lines_to
from ivrs.store.audit import AuditEntry
from ivrs.store.people import Person
from ivrs.store.trials import Line
from notifications.tables import Message
from notifications.worker import drain
from tests.lines import KENYA, TWILIO, with_lines, without_phone
from tests.web.visitors import visitor
from tests.world import BLIND, OPEN, both_databases, mobile_of, person

AUCKLAND = "+6493005550"
LOCAL = f'[{{ number = "{AUCKLAND}", countries = ["nz"] }}]'


def test_phone_is_the_first_number_or_none():
    assert parse_protocol(with_lines(OPEN, LOCAL)).phone == TWILIO
    assert parse_protocol(with_lines(without_phone(OPEN), LOCAL)).phone == AUCKLAND
    assert parse_protocol(without_phone(OPEN)).phone is None


@pytest.mark.parametrize(
    ("lines", "problem"),
    [
        ('[{ number = "+1 500 555 0006" }]', "lines[1].number: is also the number of phone."),
        (f'[{{ number = "{KENYA}" }}, {{ number = "{KENYA}" }}]', "lines[2].number: is also the"),
        ('[{ number = "0205550100" }]', "lines[1].number: is not a phone number."),
        ('[{ carrier = "nairobi" }]', "lines[1].number: is missing."),
        (f'[{{ number = "{KENYA}", countries = ["UK"] }}]', 'which is no country. Use "GB".'),
        (f'[{{ number = "{KENYA}", countries = ["Kenya"] }}]', "lines[1].countries: has"),
        (f'[{{ number = "{KENYA}", countries = "KE" }}]', "lines[1].countries: must be a list"),
        (f'[{{ number = "{KENYA}", country = ["KE"] }}]', 'Did you mean "countries"?'),
        (f'[{{ number = "{KENYA}", carrier = "a/b" }}]', "lines[1].carrier: must be a name"),
        (f'[{{ number = "{KENYA}", messaging_service = "x" }}]', "not a Messaging Service's id"),
    ],
)
def test_a_faulty_line_is_named_once(lines, problem):
    with pytest.raises(Problems) as refused:
        parse_protocol(with_lines(OPEN, lines))
    [found] = refused.value.problems
    assert problem in found


def test_nobody_can_be_rung_without_a_line():
    with pytest.raises(Problems, match="ring: needs a phone line"):
        parse_protocol(without_phone(BLIND) + "[unblinding]\nring = true\n")


@pytest.mark.parametrize(
    ("mobile", "first"),
    [
        ("+254712345678", KENYA),
        ("+256712345678", KENYA),
        ("+447400123456", "+442079460123"),
        ("+447911123456", "+442079460123"),  # Guernsey's, by the book
        ("+447700900123", "+442079460123"),  # in no country's plan
        ("+33612345678", TWILIO),
        ("nonsense", TWILIO),
    ],
)
def test_the_line_for_a_mobile_is_that_of_its_country(mobile, first):
    lines = f'[{{ number = "{KENYA}", countries = ["KE", "UG"] }}, {{ number = "+442079460123" }}]'
    found = [line.number for line in lines_to(parse_protocol(with_lines(OPEN, lines)), mobile)]
    assert found[0] == first and len(set(found)) == 3


def test_check_warns_of_an_unknown_carrier_and_load_refuses_it_and_a_taken_number(
    open_trial, tmp_path
):
    lines = f'[{{ number = "{KENYA}", carrier = "Nairobi" }}, {{ number = "{TWILIO}" }}]'
    (file := tmp_path / "trial.toml").write_text(with_lines(BLIND, lines))
    checked, loaded = (
        open_trial.ivrs("trial", "check", file),
        open_trial.ivrs("trial", "load", file),
    )
    unknown = (
        'lines[1].carrier: This installation has no carrier "nairobi". Set CARRIERS__NAIROBI__'
    )
    assert (checked.exit_code, loaded.exit_code) == (0, 1)
    assert unknown in checked.output and unknown in loaded.output
    assert 'lines[2].number: is the number of the trial "colon"' in loaded.output


@both_databases
def test_lines_are_amended_with_a_reason_audited_and_verified(open_trial):
    world = open_trial
    world.randomise("1001")
    world.load(with_lines(OPEN, LOCAL), "A local number")
    entry = world.rows(AuditEntry, action="load_trial")[-1]
    assert (json.loads(entry.after)["changed"], entry.reason) == (["lines"], "A local number")
    assert "investigator number" in world.network.dial(AUCKLAND).said and world.problems() == []
    assert world.ivrs("line", "list", "colon").output.split()[-3:] == [AUCKLAND, "twilio", "NZ"]

    world.load(with_lines(without_phone(OPEN), LOCAL), "The first is given up")
    assert "not in service" in world.network.dial(TWILIO).said and world.problems() == []
    with world.gateway.write() as work:
        work.session.execute(update(Line).filter_by(number=AUCKLAND).values(carrier="other"))
    assert world.problems() == ["The trial's phone lines are not those of its trial file."]


def ship(world):
    like = KitDetails("", "", expiry=date(2099, 12, 31))
    world.do(None, generate_kits, 20, None, like)
    return world.do(None, shipments.order, "02", 24).number


def cards(world, tmp_path):
    world.ivrs("card", "print", "blind", "--site", "02", "--unblinded", "-o", tmp_path / "c.html")
    return " ".join((tmp_path / "c.html").read_text().split())


def test_a_sites_people_are_shown_their_local_number_first(world, tmp_path):
    phone = world.set_up(with_lines(BLIND, LOCAL)).stock().protocol.phone
    omar, ines = visitor(world, "102"), visitor(world, "101")
    assert f"number {AUCKLAND} If that does not answer {phone}" in omar.get("profile").text
    assert f"number {phone} If that does not answer {AUCKLAND}" in ines.get("profile").text
    assert "+64 9 300 5550" in omar.get("script").text
    assert "+64" not in ines.get("script").text
    assert f"ring {AUCKLAND}," in visitor(world, "201").get(f"supply/shipments/{ship(world)}").text
    assert f"if {AUCKLAND} or {phone} cannot be reached" in cards(world, tmp_path)


@pytest.fixture
def web_only(make_world, sandbox):
    settings = {name.lower(): value for name, value in sandbox.environment().items()}
    settings |= {"twilio_auth_token": "", "twilio_account_sid": ""}
    return make_world(**settings).set_up(without_phone(BLIND)).stock()


def test_with_no_line_no_page_card_or_command_speaks_of_a_number(web_only, tmp_path):
    world, ada = web_only, visitor(web_only, "201")
    pages = ["overview", "profile", "calls", "specification", "script", "people", "people/101"]
    pages += [f"supply/shipments/{ship(world)}"]
    found = [ada.get(page) for page in pages]
    assert {page.status for page in found} == {200}
    shown = [page.text for page in found] + [cards(world, tmp_path)]
    shown += [ada.get("people/101/pin").confirm().text]
    for command in ("trial list", "trial script blind"):
        shown.append(world.ivrs(*command.split()).output)
    assert [text for text in shown if "None" in text or "+15005550007" in text] == []
    assert "This trial has no phone line" in shown[2] and "only if one is added" in shown[-3]
    for command in ("call blind", "twilio connect blind", "line list blind"):
        assert "blind has no phone line" in world.ivrs(*command.split()).output
    assert world.problems() == []


def test_with_no_line_an_unblinding_goes_by_email_and_offers_no_number(web_only, sandbox):
    world = web_only
    world.randomise("1001")
    nurse = Addressee(None, "Dr Night", "night@example.org", "+447700900123")
    assert world.do("301", unblind, "1001", "Rash", nurse).addresses == ["email night@example.org"]
    drain(world.gateway.transact, world.gateway.keys, world.settings.providers)
    [told] = [m.body for m in sandbox.inbox if m.to == "night@example.org"]
    assert "On the web" in told and "By phone" not in told and "None" not in told
    assert {m.channel for m in world.rows(Message)} == {"email"}
    with pytest.raises(Conflict, match="no phone line, so Dr Day cannot be texted"):
        world.do("301", unblind, "1001", "Rash", Addressee(None, "Dr Day", mobile="+447700900124"))


def test_somebody_whom_nothing_can_reach_is_named_and_their_message_fails_aloud(
    web_only, sandbox, tmp_path
):
    world = web_only
    world.do(None, save_people, [person("502", "Kit Moor", "pharmacist", "01", email="")])
    assert "No message can reach Kit Moor" in visitor(world, "201").get("overview").text
    text = without_phone(BLIND) + "\n"
    (file := tmp_path / "trial.toml").write_text(text)
    loaded = world.ivrs("trial", "load", file, "--reason", "Tidied").output
    assert "No message can reach Kit Moor (502)" in loaded and "web and by the API only" in loaded

    world.set_up(without_phone(OPEN))
    world.do(None, save_people, [person("502", "Kit Moor", "pharmacist", "01", email="")])
    world.randomise("1001")
    drain(world.gateway.transact, world.gateway.keys, world.settings.providers)
    [failed] = world.rows(Message, address=mobile_of("502"))
    assert failed.status == "failed" and "no phone line" in failed.error
    assert any("Kit Moor was not delivered" in m.subject for m in sandbox.inbox)


def test_with_no_line_no_mobile_is_asked_for_and_a_pin_can_still_be_changed(web_only):
    web_only.randomise("1001")
    page = visitor(web_only, "301").get("subjects/1/unblind")
    assert "Their mobile" not in page.text
    done = page.confirm(recipient="other", name="Dr N", email="n@example.org", reason="Rash")
    assert done.status == 200 and web_only.rows(Message, address="n@example.org")
    assert "New PIN" in visitor(web_only, "301").get("profile").text


@pytest.mark.slow
def test_with_no_line_no_form_offers_a_call_or_a_text_and_saving_one_keeps_the_choice(web_only):
    ada = visitor(web_only, "201")
    for name in (
        "profile",
        "people/101",
        "people/new",
        "sites/01/edit",
        "sites/new",
        "specification",
    ):
        page = ada.get(name)
        assert page.status == 200, name
        spoken = r"(?i)after a call|phone PIN|on the phone|callers key|of calls|voice|as a text"
        assert not re.search(f"{spoken}|call script", page.text), name
    ada.get("profile").submit(step="notices")
    assert web_only.rows(Person, trial_id="blind", number="201")[0].notify_text

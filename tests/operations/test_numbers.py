from datetime import UTC, datetime, timedelta
from email.utils import format_datetime

import pytest

from ivrs.store.audit import AuditEntry
from notifications.transports import fonts
from notifications.transports.pdf import SCRIPTS
from tests.fonts import EVERY_SCRIPT, make_font
from tests.lines import KENYA, LINES, STATES, TWILIO, with_lines, without_phone
from tests.stack import free_port
from tests.world import OPEN, mobile_of

pytestmark = pytest.mark.slow


@pytest.fixture
def trial(make_world, sandbox):
    settings = {name.lower(): value for name, value in sandbox.environment().items()}
    return make_world(ivrs_public_url=f"http://127.0.0.1:{free_port()}", **settings).set_up(OPEN)


def test_a_number_is_connected_but_not_taken_from_another_service_unasked(trial, sandbox):
    assert "not one of this Twilio account's" in trial.ivrs("twilio", "connect", "colon").output
    number = sandbox.twilio.add_number(trial.protocol.phone)
    number |= {"voice_url": "https://live.example.org/voice", "voice_method": "GET"}
    assert "live.example.org" in trial.ivrs("twilio", "connect", "colon").output
    assert number["sms_url"] == ""

    assert trial.ivrs("twilio", "connect", "colon", "--replace").exit_code == 0

    public, retries = trial.settings.ivrs_public_url, "#rc=2&rp=ct,rt,5xx&rt=5000"
    assert (number["voice_url"], number["voice_method"]) == (
        f"{public}/twilio/voice{retries}",
        "POST",
    )
    assert number["voice_fallback_url"] == f"{public}/twilio/voice/fallback{retries}"
    assert number["status_callback"] == f"{public}/twilio/voice/status{retries}"
    assert number["sms_url"] == f"{public}/twilio/sms{retries}"
    assert trial.ivrs("twilio", "connect", "colon").exit_code == 0
    number["trunk_sid"] = "TK1"
    assert "SIP trunk" in trial.ivrs("twilio", "connect", "colon").output


def test_the_doctor_says_how_to_mend_each_fault(trial, sandbox):
    sandbox.twilio.add_number(trial.protocol.phone)
    trial.settings = trial.settings.model_copy(
        update={"smtp_url": f"smtp://127.0.0.1:{free_port()}"}
    )
    result = trial.ivrs("doctor")

    assert result.exit_code == 1
    for remedy in (
        "Check SMTP_URL",
        "Nothing answers at",
        "Queue: It does not answer. Start `ivrs serve`",
        "Run `ivrs twilio connect colon`",
        "Schedule `ivrs backup`",
    ):
        assert remedy in result.output
    trial.settings = trial.settings.model_copy(update={"ivrs_secret_key": "x" * 32})
    assert "not the secret key" in trial.ivrs("doctor").output


@pytest.mark.parametrize(
    ("characters", "state", "words"),
    [
        ("a", "warning", "for Chinese, Japanese or Korean, so"),
        (SCRIPTS["Chinese"] + SCRIPTS["Japanese"], "warning", "for Korean, so"),
        (EVERY_SCRIPT, "ok", "will print"),
    ],
)
def test_the_doctor_names_the_scripts_that_a_fax_cannot_print(
    trial, tmp_path, monkeypatch, characters, state, words
):
    make_font(characters).save(tmp_path / "font.ttf")
    monkeypatch.setattr(fonts, "folders", lambda: (tmp_path,))
    [line] = [each for each in trial.ivrs("doctor").output.splitlines() if "Fax fonts" in each]
    assert line.split()[0] == state
    assert words in line
    assert ("fonts-wqy-microhei" in line) == (state == "warning")


@pytest.mark.parametrize("gateway", ["", "fax.example.org"])
def test_the_doctor_speaks_of_fonts_only_if_faxing_is_set_up(trial, gateway):
    changes = {"telnyx_api_key": "", "fax_gateway": gateway}
    trial.settings = trial.settings.model_copy(update=changes)
    output = trial.ivrs("doctor").output
    assert "Database" in output
    assert ("Fax fonts" in output) == bool(gateway)


@pytest.fixture
def apis(sandbox):
    kinds = {"nairobi": ("somleng", KENYA), "wire": ("signalwire", STATES)}
    found = {name: sandbox.add_carrier(name, kind) for name, (kind, _) in kinds.items()}
    for name, (_, number) in kinds.items():
        found[name].add_number(number)
    return found


def about_numbers(world):
    lines = world.ivrs("doctor").output.splitlines()
    return [" ".join(line.split()) for line in lines if "Number of colon" in line]


def test_every_line_is_connected_and_then_takes_a_call_as_its_carrier_has_it(apis, trial, sandbox):
    trial.load(with_lines(OPEN, LINES), "More lines")
    partly = trial.ivrs("line", "connect", "colon")
    assert partly.exit_code == 1 and f"{TWILIO} is not one of this Twilio" in partly.output
    assert [e.target for e in trial.rows(AuditEntry, action="connect_number")] == [KENYA, STATES]

    sandbox.twilio.add_number(TWILIO)
    assert trial.ivrs("twilio", "connect", "colon", "--line", TWILIO).exit_code == 0
    assert [each.split()[0] for each in about_numbers(trial)] == ["ok", "ok", "warning", "ok"]
    for name, api in {"twilio": sandbox.twilio, **apis}.items():
        [(number, console)] = api.numbers.items()
        network = trial.network_of(name, number=console)
        assert "PIN" in network.dial(number).press("101#")
        assert "consent" in network.text(number, mobile_of("101"), "colon rnd 1001")[0]

    apis["nairobi"].numbers[KENYA]["sms_url"] += "#rc=2&rp=ct,rt,5xx"
    apis["nairobi"].numbers[KENYA]["voice_url"] += "#rc=2"
    sandbox.twilio.numbers[TWILIO]["voice_url"] = f"{trial.settings.ivrs_public_url}/twilio/voice"
    twilio, somleng, *_ = about_numbers(trial)
    assert twilio.startswith("warning") and "would not be tried again" in twilio
    assert somleng.startswith("FAILED") and "(voice_url). Run `ivrs line connect colon`" in somleng


def test_a_number_that_cannot_text_fails_unless_another_line_can(apis, trial, sandbox):
    sandbox.twilio.add_number(TWILIO, sms=False)
    assert "cannot send or receive texts" in trial.ivrs("twilio", "connect", "colon").output
    assert about_numbers(trial)[1].startswith(f"FAILED Number of colon: {TWILIO} cannot send")
    trial.load(with_lines(OPEN, LINES), "More lines")
    assert about_numbers(trial)[1].startswith(f"warning Number of colon: {TWILIO} cannot send")


def test_whether_a_somleng_number_can_text_is_told_by_its_latest_text(apis, trial):
    trial.load(
        with_lines(without_phone(OPEN), f'[{{ number = "{KENYA}", carrier = "nairobi" }}]'), "Kenya"
    )
    assert f"cannot tell whether {KENYA} can text" in trial.ivrs("line", "connect", "colon").output
    assert "does not say whether a Messaging Service" in about_numbers(trial)[0]

    def after(hours_ago, sender=KENYA, **outcome):
        sent = format_datetime(datetime.now(UTC) - timedelta(hours=hours_ago))
        apis["nairobi"].messages[sent] = {"from": sender, "date_created": sent, **outcome}
        return about_numbers(trial)[-1]

    assert after(200, status="delivered").startswith("warning")
    assert after(1, "+254205550199", status="delivered").startswith("warning")
    failed = after(3, status="failed", error_code="S1002")
    assert failed.startswith("FAILED") and "SMS gateway disconnected" in failed
    assert "cannot send or receive texts" in trial.ivrs("line", "connect", "colon").output
    working = after(2, status="sent")
    assert working.startswith("ok") and "It sent a text at" in working


def test_a_number_whose_carrier_gives_no_capabilities_is_not_passed_in_silence(apis, trial):
    trial.load(with_lines(without_phone(OPEN), LINES), "More lines")
    del apis["wire"].numbers[STATES]["capabilities"]
    assert f"cannot tell whether {STATES} can text" in about_numbers(trial)[-1]


def test_a_messaging_service_that_overrides_the_webhook_is_seen(trial, sandbox):
    sandbox.twilio.add_number(TWILIO)
    service = sandbox.twilio.add_service(TWILIO, STATES, defers=False)
    assert "overrides its webhook" in trial.ivrs("twilio", "connect", "colon").output
    assert about_numbers(trial)[1].startswith(f"FAILED Number of colon: {TWILIO} is in the Mess")
    service["inbound_request_url"] = f"{trial.settings.ivrs_public_url}/twilio/sms"
    assert len(about_numbers(trial)) == 1

    for sid, words in ((service["sid"], f"also text from {STATES}"), ("MG" + "0" * 32, "has no")):
        line = f'[{{ number = "{TWILIO}", messaging_service = "{sid}" }}]'
        trial.load(with_lines(without_phone(OPEN), line), "A service")
        assert words in about_numbers(trial)[1]


def test_the_doctor_names_a_carriers_missing_and_wrong_settings(apis, trial):
    trial.load(with_lines(without_phone(OPEN), LINES), "More lines")
    carriers = trial.settings.carriers
    carriers["nairobi"] = carriers["nairobi"].model_copy(update={"api_url": ""})
    carriers["wire"] = carriers["wire"].model_copy(update={"token": "hunter2", "signing_key": ""})
    output = trial.ivrs("doctor").output
    for words in (
        f"{KENYA}: Set CARRIERS__NAIROBI__API_URL.",
        "SignalWire would not list the account's numbers",
        "IVRS_PUBLIC_URL and CARRIERS__WIRE__SIGNING_KEY are set",
    ):
        assert words in output
    assert "hunter2" not in output
    del carriers["wire"]
    assert 'has no carrier "wire"' in trial.ivrs("doctor").output


def test_the_doctor_asks_no_carrier_of_a_trial_with_no_line(make_world, sandbox):
    mail = {name.lower(): sandbox.environment()[name] for name in ("SMTP_URL", "MAIL_FROM")}
    world = make_world(empty=True, twilio_auth_token="", **mail).set_up(without_phone(OPEN))
    output = world.ivrs("doctor").output
    assert "It has no phone line" in output and "TWILIO" not in output

"""Which line a text or a call leaves from, and STOP, against the sandbox's three carriers."""

import threading
from dataclasses import replace

import pytest
from werkzeug import Response
from werkzeug.serving import make_server

from ivrs.actions.identity.people import save_people
from ivrs.actions.oversight import messages
from ivrs.actions.patients.unblind import Addressee, unblind
from ivrs.sandbox.providers import Fault
from notifications.acknowledgements import acknowledge
from notifications.outbox import Draft, Route
from notifications.tables import Attempt, Message, Unreachable
from tests.emergency import RINGING
from tests.lines import KENYA, LINES, STATES, with_lines, without_phone
from tests.stack import free_port
from tests.web.visitors import visitor
from tests.world import BLIND, OPEN, PIN, both_databases, every_carrier, mobile_of, person

HOME, KENYAN, INES = "+15005550007", "+254712345678", mobile_of("101")


@pytest.fixture
def apis(sandbox):
    added = {"nairobi": "somleng", "wire": "signalwire"}
    return {"twilio": sandbox.twilio} | {n: sandbox.add_carrier(n, k) for n, k in added.items()}


@pytest.fixture
def scene(apis, night):
    return night(with_lines(BLIND, LINES))


def tell(scene, mobile=KENYAN, email=""):
    """An unblinding, which is urgent. Returns its message's id."""
    to = Addressee(None, "Dr Wanjiru", email, mobile)
    return scene.world.do("301", unblind, "1001", "Rash", to).message_id


def senders(scene, seconds=0):
    return [m.sender for m in scene.wait(seconds) if m.channel == "sms"]


def tried(scene, message_id):
    attempts = scene.world.rows(Attempt, message_id=message_id)
    return [each.line for each in sorted(attempts, key=lambda each: each.number)]


def message(scene, message_id):
    return scene.world.rows(Message, id=message_id)[0]


def test_a_text_leaves_from_its_countrys_line_and_is_confirmed_by_that_carrier(scene, apis):
    ids = [tell(scene, mobile) for mobile in (KENYAN, "+525512345678", "+33612345678")]
    assert senders(scene) == [KENYA, STATES, HOME]
    assert [len(apis[name].messages) for name in ("nairobi", "wire", "twilio")] == [1, 1, 1]
    assert [message(scene, each).status for each in ids] == ["delivered"] * 3
    assert scene.world.problems() == []


@both_databases
@pytest.mark.parametrize("fault", [Fault(error=21612), Fault(error=20003), Fault(error=429)])
def test_a_line_that_cannot_carry_it_hands_over_at_once(scene, apis, fault):
    apis["nairobi"].faults.set(fault)
    sent = tell(scene)
    assert senders(scene) == [HOME] and tried(scene, sent) == [KENYA, HOME]
    assert message(scene, sent).status == "delivered"
    assert f"From the line {HOME}" in visitor(scene.world, "201").get(f"messages/{sent}").text


def test_a_carrier_that_is_down_is_passed_over_with_all_its_lines(apis, night):
    lines = LINES.replace("[\n", '[{ number = "+254205550101", carrier = "nairobi" },\n', 1)
    scene = night(with_lines(BLIND, lines))
    carriers = scene.world.settings.carriers
    closed = {"api_url": f"http://127.0.0.1:{free_port()}"}
    carriers["nairobi"] = carriers["nairobi"].model_copy(update=closed)
    sent = tell(scene)
    assert senders(scene) == [HOME] and tried(scene, sent) == [KENYA, HOME]


@pytest.mark.parametrize(
    ("fault", "copies"),
    [
        (Fault(error=503), [HOME]),
        (Fault(drop=True), [KENYA, HOME]),
        (Fault(undelivered="S1002"), [HOME]),
        (Fault(stuck=True), [HOME]),
    ],
)
def test_a_text_that_may_not_have_gone_is_sent_from_another_line(scene, apis, fault, copies):
    apis["nairobi"].faults.set(fault)
    sent = tell(scene)
    found = [m for seconds in (0, 5, 900) for m in scene.wait(seconds) if m.to == KENYAN]
    assert [m.sender for m in found] == copies and len({m.body for m in found}) == 1
    assert message(scene, sent).status == "delivered"


def test_when_no_line_can_it_fails_takes_its_next_route_and_can_be_sent_again(scene, apis):
    for api in apis.values():
        api.faults.set(Fault(error=21612), times=1)
    sent = tell(scene, email="wanjiru@example.org")
    assert scene.told() == ["wanjiru@example.org"] and tried(scene, sent) == [KENYA, HOME, STATES]
    assert "SignalWire cannot text that number" in message(scene, sent).error
    scene.world.do("201", messages.send_again, sent)
    assert senders(scene) == [KENYA]


def test_a_line_that_was_only_busy_is_tried_again_after_the_others_refuse(scene, apis):
    apis["nairobi"].faults.set(Fault(error=429), times=1)
    for name in ("twilio", "wire"):
        apis[name].faults.set(Fault(error=21612))
    sent = tell(scene)
    assert senders(scene) + senders(scene, 20) == [KENYA]
    assert tried(scene, sent) == [KENYA, HOME, STATES, KENYA]


def test_a_wrong_number_is_not_tried_on_other_lines(scene, apis):
    apis["nairobi"].faults.set(Fault(error=21211))
    sent = tell(scene)
    assert scene.told() == [] and tried(scene, sent) == [KENYA]


def test_a_programs_text_about_no_trial_leaves_from_its_own_sender(scene):
    with scene.world.gateway.write() as work:
        work.send(
            [Draft((Route("sms", KENYAN),), "Wanjiru", "", "Hi", "own", "own", sender=STATES)]
        )
    assert senders(scene) == [STATES]


@pytest.mark.parametrize(
    ("topic", "sender", "at"),
    [("blind", "+15005550009", "twilio"), ("blind", "TRIALS", "twilio"), ("own", STATES, "wire")],
)
def test_a_programs_own_sender_stands_at_its_own_carrier(scene, apis, topic, sender, at):
    before = len(apis[at].messages)
    with scene.world.gateway.write() as work:
        work.send([Draft((Route("sms", KENYAN),), "W", "", "Hi", topic, "own", sender=sender)])
    assert senders(scene) == [sender] and len(apis[at].messages) == before + 1


def test_a_waiting_text_follows_an_amendment_of_the_lines(scene):
    tell(scene)
    scene.world.load(BLIND, "Kenya's line is given up")
    assert senders(scene) == [HOME]


def test_an_alert_leaves_from_the_administrators_line_not_the_messages(scene, apis):
    scene.world.do(None, save_people, [person("201", "Ada Marsh", "admin", email="")])
    apis["nairobi"].faults.set(Fault(error=21211))
    tell(scene)
    assert {m.sender for m in scene.wait() if m.to == mobile_of("201")} == {HOME}


def test_a_texted_result_goes_back_on_the_line_that_was_texted(scene):
    for body in ("blind rnd 1002 f 64 yes", PIN):
        scene.world.network_of("nairobi").text(KENYA, INES, body)
    assert senders(scene) == [KENYA]
    call = scene.world.network_of("nairobi").dial(KENYA, INES)
    call.press("101#", f"{PIN}#", "1", "1003#", "1", "2", "50#", "1")
    assert senders(scene) == [HOME]


def test_a_messaging_service_chooses_the_sender_except_for_a_reply(sandbox, night):
    service = sandbox.twilio.add_service(STATES, HOME)["sid"]
    line = f'[{{ number = "{HOME}", messaging_service = "{service}" }}]'
    scene = night(with_lines(without_phone(BLIND), line))
    tell(scene)
    assert senders(scene) == [STATES]
    scene.world.text("blind rnd 1002 f 64 yes"), scene.world.text(PIN)
    assert senders(scene) == [HOME]


def test_only_the_carrier_that_took_a_text_can_report_on_it_and_erase_it(scene, apis):
    world = scene.world
    world.settings = world.settings.model_copy(update={"twilio_redact": True})
    apis["nairobi"].faults.set(Fault(stuck=True))
    sent = tell(scene)
    scene.wait()
    [attempt] = world.rows(Attempt, message_id=sent)
    apis["nairobi"].messages[attempt.provider_id]["status"] = "delivered"
    form = {"MessageSid": attempt.provider_id, "MessageStatus": "delivered"}
    for name, status in (("twilio", "sent"), ("wire", "sent"), ("nairobi", "delivered")):
        network = world.network_of(name)
        answer = network.webhook(f"{network.prefix}/sms/status?attempt={attempt.token}", form)
        assert answer[0] in (200, 204) and message(scene, sent).status == status
    scene.wait()
    assert [each["body"] for each in apis["nairobi"].messages.values()] == [""]


def test_a_call_falls_back_to_another_line_and_only_its_carrier_can_answer_it(apis, night):
    scene = night(with_lines(RINGING, LINES))
    apis["twilio"].voice.faults.set(Fault(error=21215))
    scene.order()
    [ringing] = [m.call for m in scene.wait() if m.call]
    assert ringing["from"] == STATES
    form = {"CallSid": ringing["sid"], "From": STATES, "To": ringing["to"]}
    stolen = ringing["url"].replace("/carriers/wire/", "/carriers/nairobi/")
    assert "Gather" not in scene.world.network_of("nairobi").webhook(stolen, form)[1]
    assert scene.arm in scene.world.network_of("wire").answer(ringing).press(f"{PIN}#")


def test_a_busy_phone_is_rung_again_from_the_same_line(apis, night):
    scene = night(with_lines(RINGING, LINES))
    apis["twilio"].voice.faults.set(Fault(undelivered="busy"), times=1)
    scene.order()
    assert [m.sender for wait in (0, 15, 15) for m in scene.wait(wait) if m.call] == [HOME]


def unreachable(world, trial):
    return "unreachable" in world.ivrs("user", "list", trial).output


@every_carrier
@both_databases
def test_stop_and_start_are_kept_for_each_line(world):
    colon, blind = world.set_up(OPEN).protocol.phone, world.set_up(BLIND).protocol.phone
    world.network.text(colon, INES, "STOP")
    assert (unreachable(world, "colon"), unreachable(world, "blind")) == (True, False)
    assert "texted STOP" not in visitor(world, "201").get("overview").text
    world.network.text(blind, INES, "stop")
    world.network.text(colon, INES, "START")
    assert (unreachable(world, "colon"), unreachable(world, "blind")) == (False, True)
    assert f"text START to {blind}" in visitor(world, "201").get("people/101").text


def test_the_carriers_word_marks_stop_start_and_help_in_any_language(open_trial):
    def text(body, kind):
        return open_trial.network.text(open_trial.protocol.phone, INES, body, OptOutType=kind)

    assert text("ARRÊT", "STOP") == [] and unreachable(open_trial, "colon")
    assert text("AIDE", "HELP") == [] and unreachable(open_trial, "colon")
    assert text("DÉMARRER", "START") == [] and open_trial.rows(Unreachable) == []
    assert "consent" in open_trial.text("colon rnd 1001")
    assert "sex" in text("Yes", "START")[0]


def test_where_the_carrier_keeps_no_stops_the_gateway_does_but_still_replies(scene):
    world, nairobi = scene.world, scene.world.network_of("nairobi")
    world.do(None, save_people, [person("101", "Ines Vale", "investigator", "01", mobile=KENYAN)])
    nairobi.text(KENYA, KENYAN, "STOP")
    sent = tell(scene, email="wanjiru@example.org")
    assert scene.told() == ["wanjiru@example.org"] and tried(scene, sent) == [KENYA]
    assert "texted STOP" in message(scene, sent).error and unreachable(world, "blind")
    for body in ("blind rnd 1002 f 64 yes", PIN):
        nairobi.text(KENYA, KENYAN, body)
    assert senders(scene) == [KENYA]
    assert senders(scene, 60) == [] and unreachable(world, "blind")


def test_a_line_that_has_been_stopped_is_no_fallback(scene, apis):
    scene.world.network.text(HOME, KENYAN, "STOP")
    apis["nairobi"].faults.set(Fault(error=21612))
    sent = tell(scene)
    assert senders(scene) == [STATES] and tried(scene, sent) == [KENYA, STATES]


@pytest.mark.parametrize("rung", [False, True])
@pytest.mark.parametrize("page", ["<html>Down for maintenance</html>", "{}", "[]"])
def test_a_carrier_whose_proxy_answers_in_its_place_is_passed_over(apis, night, page, rung):
    scene = night(with_lines(RINGING, LINES))
    proxy = make_server("127.0.0.1", 0, Response(page))
    threading.Thread(target=proxy.serve_forever, args=(0.02,), daemon=True).start()
    try:
        elsewhere = {"twilio_api_url": f"http://127.0.0.1:{proxy.port}"}
        scene.world.settings = scene.world.settings.model_copy(update=elsewhere)
        scene.order() if rung else tell(scene, "+33612345678")
        arrived = [m for seconds in (0, 15) for m in scene.wait(seconds)]
    finally:
        proxy.shutdown()
    assert [m for m in arrived if m.sender in (KENYA, STATES) and bool(m.call) == rung]


def test_a_treatment_that_has_been_acknowledged_is_not_texted_again_from_another_line(scene, apis):
    apis["nairobi"].faults.set(Fault(stuck=True))
    sent = tell(scene, email="wanjiru@example.org")
    assert "wanjiru@example.org" in scene.told() + scene.told(130)
    [email] = scene.world.rows(Message, origin_id=sent)
    with scene.world.gateway.write() as work:
        acknowledge(work.session, work.keys, work.session.get(Message, email.id), work.now)
    assert scene.told(900) == [] and tried(scene, sent) == [KENYA]
    assert scene.world.problems() == []


def test_a_stop_that_only_the_fallbacks_carrier_knows_of_does_not_end_the_message(scene, apis):
    apis["nairobi"].faults.set(Fault(error=429), times=1)
    apis["twilio"].faults.set(Fault(error=21610))
    sent = tell(scene)
    assert senders(scene) == [STATES] and tried(scene, sent) == [KENYA, HOME, STATES]


def test_a_stop_that_only_the_best_lines_carrier_knows_of_is_not_got_round(scene, apis):
    apis["twilio"].faults.set(Fault(error=21610))
    sent = tell(scene, "+33612345678")
    assert senders(scene) == [] and tried(scene, sent) == [HOME]


def test_twilio_tries_again_to_put_through_a_call_that_has_been_picked_up(night):
    scene = night(RINGING)
    scene.order()
    [ringing] = [m.call for m in scene.wait() if m.call]
    network, failures = scene.world.network, [(503, "")]

    def once_busy(*request):
        return failures.pop() if failures else network.post(*request)

    assert scene.arm in replace(network, post=once_busy).answer(ringing).press(f"{PIN}#")

"""An emergency message has arrived only when a person says so."""

import re
from contextlib import closing
from datetime import timedelta
from io import BytesIO

import pytest
from pypdf import PdfReader
from sqlalchemy import update

from ivrs.actions.identity.people import save_people, set_suspended
from ivrs.actions.oversight.messages import send_again
from ivrs.actions.patients import follow_up
from ivrs.actions.patients.unblind import Addressee, unblind
from ivrs.errors import Denied
from ivrs.operations.backups import back_up, restore
from ivrs.sandbox.providers import Fault
from ivrs.store.audit import AuditEntry
from ivrs.store.subjects import Unblinding
from notifications import outbox
from notifications.escalation import escalate
from notifications.tables import Message
from notifications.worker import drain
from tests.emergency import ADA, DEV, TELLING, URI, reference_in
from tests.web.visitors import Visitor, link_in, visitor
from tests.world import BLIND, PIN, World, both_databases, mobile_of, person

pytestmark = pytest.mark.slow

FAX = "+442079460001"
THANKS = "Thank you. The message is acknowledged."


def sent(scene):
    """Orders it for Dev Nair, and gives the text that reaches him."""
    scene.call = scene.order()
    [text] = [m for m in scene.wait() if m.to == DEV]
    return text


def progress(scene):
    return scene.world.do("301", follow_up.progress, scene.world.id_of(Unblinding)).progress


def second_designated(scene):
    scene.world.do(None, save_people, [person("402", "Eve Park", "designated")])
    return mobile_of("402")


@both_databases
def test_a_delivered_text_that_nobody_answers_goes_by_each_route_and_then_to_the_administrators(
    night,
):
    scene = night()
    scene.world.do(None, save_people, [person("401", "Dev Nair", "designated", fax=FAX)])
    sent(scene)
    assert scene.wait(100) == []
    assert [m.to for m in scene.wait(20)] == ["dev@example.org"]
    assert [m.to for m in scene.wait(120)] == [FAX]
    alerts = scene.wait(120)
    assert sorted(m.to for m in alerts) == [ADA, URI, "ada@example.org"]
    assert all("is not acknowledged after 6 min" in m.body for m in alerts)
    assert scene.arm not in repr(alerts)
    assert scene.wait(300) == [] and len(scene.wait(90)) == 3
    assert "Dev Nair has not acknowledged" in visitor(scene.world, "201").get("overview").text
    assert scene.world.problems() == []


def test_the_reminders_grow_apart_and_end_but_the_overview_does_not_forget(night):
    scene = night()
    sent(scene)
    hours = [hour for hour in range(40) if ADA in [m.to for m in scene.wait(3600)]]
    assert hours == [1, 3, 7, 15]
    assert "has not acknowledged" in visitor(scene.world, "201").get("overview").text


@both_databases
def test_the_holding_caller_hears_sent_delivered_and_acknowledged_apart(night):
    scene = night()
    call, gateway = scene.order(), scene.world.gateway
    assert call.press("") == "Still sending."
    drain(gateway.transact, gateway.keys, scene.world.settings.providers, scene.clock.now)
    [text] = [m for m in scene.sandbox.inbox if m.to == DEV and scene.arm in m.body]
    page = visitor(scene.world, "301")
    assert call.press("") == "It has been sent, but not yet delivered."
    assert "Sent, not acknowledged" in page.get("subjects/1").text
    scene.wait()
    assert call.press("") == "The message has been delivered. It is not acknowledged yet."
    assert "Delivered, not acknowledged" in page.get("subjects/1").text
    reference = reference_in(text.body)
    assert f"Reply {reference} to confirm" in text.body
    assert scene.world.text(reference, "401") == THANKS
    assert call.press("") == "Dev Nair has acknowledged it. Goodbye."
    assert "Acknowledged after 6 s" in page.get("subjects/1").text
    assert [(m.to, m.body[:25]) for m in scene.wait()] == [(URI, "Dev Nair has acknowledged")]
    assert scene.wait(3600) == []
    assert "not acknowledged" not in page.get("overview").text and scene.world.problems() == []


@pytest.mark.parametrize(
    ("reply", "counts"),
    [
        *((reply, True) for reply in ("{}", "ok {}", "Ref {}.", "OK", "Yes!", "1", "blind {} ok")),
        *((reply, False) for reply in ("2", "I'm driving, and will reply later", "not ok", "M999")),
    ],
)
def test_only_a_clear_reply_counts(night, reply, counts):
    scene = night()
    scene.world.text(reply.format(reference_in(sent(scene).body)), "401")
    assert progress(scene) == ("acknowledged" if counts else "delivered")


def test_only_the_phone_that_was_texted_can_reply_though_the_trial_may_not_know_it(night):
    scene = night()
    world, to = scene.world, Addressee(None, "Dr Bell", mobile=mobile_of("999"))
    reference = f"M{world.do('301', unblind, '1001', 'Rash', to).message_id}"
    assert THANKS not in world.text(reference, "999")  # it has not gone yet
    scene.wait()
    assert THANKS not in world.text(reference, "301") + world.text(reference, "998")
    assert progress(scene) == "delivered"
    assert world.text(reference, "999") == world.text(reference, "999") == THANKS
    assert len(world.rows(AuditEntry, action="acknowledge")) == 1


def test_a_bare_ok_is_not_guessed_between_two_messages_nor_taken_from_a_conversation(night):
    scene = night()
    world = scene.world
    world.do(None, save_people, [person("401", "Dev Nair", "designated investigator", "01")])
    first = reference_in(sent(scene).body)
    world.text("code 1001", "401")
    assert "Not confirmed" in world.text("ok", "401")
    world.text("restart", "401")
    sent(scene)
    assert "more than one" in world.text("ok", "401") and progress(scene) == "delivered"
    assert world.text(first, "401") == THANKS
    assert [m.awaited for m in world.rows(Message, kind="unblinding")] == [False, True]


@both_databases
def test_the_link_shows_no_arm_and_a_scanner_that_opens_it_and_presses_its_button_does_nothing(
    night,
):
    scene = night()
    record = scene.world.do(
        "301", unblind, "1001", "Rash", Addressee(None, "Bell", "b@example.org")
    )
    [mail] = [m for m in scene.wait() if m.to == "b@example.org"]
    reader, link = Visitor(scene.world), link_in(mail.body)
    page = reader.get(link)
    assert not re.search(f"{scene.arm}|1001", page.text)
    assert [page.submit().status, page.submit(reference="test").status] == [422, 422]
    assert Visitor(scene.world).post(link, {"reference": f"M{record.message_id}"}).status == 400
    wrong = link[:13] + str((int(link[13]) + 1) % 10) + link[14:]
    assert reader.get(wrong).status == reader.get("/acknowledge/x").status == 404
    assert progress(scene) == "delivered"
    assert "is acknowledged" in page.submit(reference=f" m{record.message_id}").text
    assert progress(scene) == "acknowledged" and "is acknowledged" in reader.get(link).text


def test_a_fax_has_its_kit_and_helpline_on_the_cover_and_a_code_to_key_inside(night):
    scene = night()
    scene.world.do("301", unblind, "1001", "Rash", Addressee(None, "Dr Bell", fax=FAX))
    [fax] = [m.pdf for m in scene.wait() if m.pdf]
    cover, inside = (" ".join(p.extract_text().split()) for p in PdfReader(BytesIO(fax)).pages)
    assert re.search(r"Kit [A-F]01X1\. Help: \+442079460000", cover) and scene.arm not in cover
    keys = re.search(r"key ([0-9 ]+) in place", inside)[1].replace(" ", "")
    assert scene.arm in inside and "key" not in cover
    call = scene.world.dial()
    assert "not the code" in call.press(f"{keys[::-1]}#") and progress(scene) == "delivered"
    assert THANKS in call.press(f"{keys}#") and progress(scene) == "acknowledged"
    assert keys not in visitor(scene.world, "201").get("calls/1").text
    assert "acknowledged" in scene.world.ivrs("export", "blind", "calls").output


@both_databases
def test_the_holding_caller_can_send_it_on_and_either_answer_ends_both_chases(night):
    scene = night()
    eve = second_designated(scene)
    sent(scene)
    assert "For Eve Park press 2" in scene.call.press("2")
    assert "is being sent to Eve Park" in scene.call.press("2", f"{PIN}#")
    assert scene.told() == [eve]
    assert scene.world.text("ok", "401") == THANKS
    assert scene.call.press("") == "Dev Nair has acknowledged it. Goodbye."
    assert scene.told(3600) == [] and scene.wait(3600) == []
    first, second = scene.world.rows(Unblinding)
    assert (second.reason, second.first_id) == (first.reason, first.id)
    assert scene.world.problems() == []


def test_a_caller_whose_message_fails_is_asked_at_once_who_else_should_have_it(night):
    scene = night(TELLING)
    scene.world.do(None, save_people, [person("401", "Dev Nair", "designated", email="")])
    scene.sandbox.sms.set(Fault(error=21211))
    call = scene.order()
    scene.wait()
    assert re.search("could not be delivered.*yourself, press 0", call.press(""))
    assert scene.arm in call.press("0", f"{PIN}#")
    assert not any(message.awaited for message in scene.world.rows(Message))


def test_after_hanging_up_it_can_be_sent_on_by_phone_text_or_page_without_the_details(night):
    scene = night()
    world, eve = scene.world, second_designated(scene)
    assert "press 7" not in world.signed_in("301").said
    assert "No recent unblinding" in world.text("blind forward", "301")
    sent(scene)
    assert "press 7" not in world.signed_in("201").said
    assert "sent to Eve Park" in world.signed_in("301").press("7", "2", f"{PIN}#")
    assert "sent to Eve Park" in [world.text(b, "301") for b in ("blind forward", "2", PIN)][-1]
    page = visitor(world, "301").get(f"code-breaks/{world.id_of(Unblinding)}")
    assert "way to Dr Bell" in page.confirm(recipient="other", name="Dr Bell", fax=FAX).text
    assert sorted(scene.told()) == [eve, eve, FAX] and world.problems() == []


def test_it_is_not_sent_on_once_it_has_been_acknowledged_and_star_goes_back_to_holding(night):
    scene = night()
    second_designated(scene)
    sent(scene)
    assert "Hold to hear" in scene.call.press("2", "*")
    scene.call.press("2", "2")
    scene.world.text("ok", "401")
    assert "Dev Nair has acknowledged it" in scene.call.press(f"{PIN}#")
    assert len(scene.world.rows(Unblinding)) == 1


def test_a_bare_word_acknowledges_no_text_that_never_came_and_no_second_one(night):
    scene = night()
    scene.sandbox.stopped.add(DEV)
    scene.order(), scene.wait()
    assert THANKS not in scene.world.text("yes", "401")  # which undoes a STOP
    scene.sandbox.stopped.clear()
    sent(scene)
    assert scene.world.text("ok", "401", sid="SM1") == THANKS
    sent(scene)
    assert "more than one" in scene.world.text("ok", "401", sid="SM1")
    firsts = scene.world.rows(Message, kind="unblinding", origin_id=None)
    assert [message.awaited for message in firsts] == [True, False, True]


def test_suspending_its_reader_tells_everybody_who_is_waiting(night):
    scene = night()
    sent(scene), scene.wait(120)
    scene.world.do("201", set_suspended, "401", True)
    alerts = scene.wait()
    assert sorted(m.to for m in alerts) == [ADA, URI, "ada@example.org"]
    assert all("was stopped" in m.body and "subject 1001" in m.body for m in alerts)
    assert "could not be delivered" in scene.call.press("")


def test_reminders_go_to_the_present_administrators_who_also_hear_the_all_clear(night):
    scene = night()
    sent(scene), scene.wait(120)
    scene.world.do("201", save_people, [person("202", "Bo Lim", "admin", email="")])
    assert ["commitment" in m.body for m in scene.wait()] == [True]
    scene.world.do("202", set_suspended, "201", True)
    assert sorted(m.to for m in scene.wait(120)) == [mobile_of("202"), URI]
    scene.world.text("ok", "401")
    assert sorted(m.to for m in scene.wait()) == [mobile_of("202"), URI]
    assert scene.world.problems() == []


@pytest.mark.parametrize("database", ["postgresql"])
def test_two_workers_with_a_row_each_do_not_leave_the_chase_to_one_another(night):
    scene = night()
    sent(scene), scene.wait(120)
    ids, gateway = [m.id for m in scene.world.rows(Message, kind="unblinding")], scene.world.gateway
    scene.world.do("201", send_again, ids[0])
    scene.wait()
    with gateway.transact() as one, gateway.transact() as other:
        for session, id_ in zip((one, other), ids, strict=True):
            escalate(session, gateway.keys, outbox.locked(session, id_), scene.clock.now)
    assert ADA in [m.to for m in scene.wait()]


def test_only_its_orderer_or_an_administrator_can_send_it_on_or_end_the_chase(night):
    scene = night(TELLING)
    world = scene.world
    sent(scene)
    record = world.id_of(Unblinding)
    with pytest.raises(Denied):
        world.do("101", follow_up.forward, record, "caller")
    with pytest.raises(Denied):
        world.do("101", follow_up.close, record, "Fine", reached=True)
    page = visitor(world, "201").get(f"code-breaks/{record}?end=yes")
    page.confirm(ending="unneeded", reason="The patient has recovered")
    assert "recorded as settled" in scene.call.press("")
    assert (progress(scene), scene.wait(3600)) == ("delivered", [])


def test_a_delivered_texts_later_routes_follow_their_owner_or_stop(night):
    scene = night()
    world = scene.world
    sent(scene)
    world.do("201", save_people, [person("401", "Dev Nair", "designated", email="d@example.org")])
    assert scene.told(120) == ["d@example.org"]
    sent(scene)
    world.do("201", set_suspended, "401", True)
    assert scene.told(600) == [] and world.problems() == []


@pytest.mark.parametrize("seconds", [0, 120], ids=["at once", "after the email"])
def test_a_text_that_went_to_a_former_number_acknowledges_nothing(night, seconds):
    scene = night()
    reference = reference_in(sent(scene).body)
    scene.wait(seconds)
    moved = person("401", "Dev Nair", "designated", mobile=mobile_of("999"))
    scene.world.do("201", save_people, [moved])
    assert scene.told() == [mobile_of("999")]
    assert THANKS not in scene.world.text(reference, "401")
    assert scene.world.text(reference, "999") == THANKS and scene.world.problems() == []


@pytest.mark.parametrize("forged", ["acknowledged_at", "awaited"])
def test_an_acknowledgement_cannot_be_forged_in_the_database(night, forged):
    scene = night()
    sent(scene)
    value = scene.clock.now if forged == "acknowledged_at" else False
    with scene.world.gateway.transact() as session:
        session.execute(
            update(Message).filter_by(kind="unblinding", topic="blind").values({forged: value})
        )
    assert progress(scene) == "failed" and "without the key" in scene.world.problems()[0]


def test_a_restored_backup_sends_the_arm_nowhere_further(night, tmp_path):
    scene = night(BLIND)
    sent(scene)
    back_up(scene.world.settings, tmp_path / "backup")
    settings = scene.world.settings.model_copy(
        update={"database_url": f"sqlite:///{tmp_path}/b.db"}
    )
    restore(settings, tmp_path / "backup", carry_on=False)
    with closing(World(settings).gateway) as gateway:
        later = scene.clock.now + timedelta(hours=1)
        assert drain(gateway.transact, gateway.keys, settings.providers, later) == 0


def test_a_reply_that_is_not_plainly_an_acknowledgement_is_told_what_to_send(night):
    scene = night()
    reference = reference_in(sent(scene).body)
    for body in ("👍", f"{reference} got it", "OK\n- Driving, will read later"):
        reply = scene.world.text(body, "401")
        assert reply == f"Reply {reference} to confirm that you have read this."
    assert progress(scene) == "delivered"
    assert scene.world.text(f"{reference}.\n-Dev", "401") == THANKS
    assert scene.world.text("👍", "401") == ""

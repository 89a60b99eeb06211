from datetime import UTC, datetime, timedelta, timezone

import pytest
from sqlalchemy import event, text
from sqlalchemy.exc import StatementError

from notifications import outbox
from notifications.outbox import Message, Route
from tests.notifications.rig import ARM, EMAIL, MOBILE, SECRET, draft, one_database


def test_many_drafts_take_one_statement_and_their_tickets_keep_their_order(rig):
    drafts = [draft(EMAIL, about=str(n), urgent=n % 3 == 0) for n in range(20)]
    statements = []
    with rig.transact() as session:
        event.listen(session.connection(), "before_cursor_execute", lambda *a: statements.append(a))
        tickets = outbox.add(session, drafts, rig.cipher, rig.now)
    assert len(statements) == 1
    assert [(rig.message(t.id).about, t.urgent) for t in tickets] == [
        (each.about, each.urgent) for each in drafts
    ]


def test_a_message_is_rolled_back_with_its_transaction(rig):
    with pytest.raises(ZeroDivisionError), rig.transact() as session:
        outbox.add(session, [draft(EMAIL)], rig.cipher, rig.now)
        raise ZeroDivisionError
    assert rig.drain() == 0


def test_rows_that_name_different_arms_cannot_be_told_apart(rig):
    arms = ["A", ARM, "Высокая доза " * 40]
    rig.add_all([draft(MOBILE, body=arm, short_body=arm, confidential=True) for arm in arms])
    with rig.transact() as session:
        rows = [row._asdict() for row in session.execute(text("SELECT * FROM outbox_messages"))]
    assert ARM.encode() not in rows[1]["sealed"]
    first, *others = [row | {"id": 0, "sealed": len(row["sealed"])} for row in rows]
    assert others == [first, first]


@one_database
def test_only_a_body_that_is_not_confidential_can_be_read_back(rig):
    plain, secret = rig.add(EMAIL), rig.add(EMAIL, **SECRET)
    with rig.transact() as session:
        assert outbox.read_body(session.get(Message, plain), rig.cipher) == "Hello."
        assert outbox.read_body(session.get(Message, secret), rig.cipher) is None
    assert ARM not in repr(draft(EMAIL, short_body=ARM, **SECRET))


def test_characters_that_a_database_refuses_cannot_fail_the_callers_transaction(rig, sandbox):
    message = rig.send(EMAIL, recipient="A\0B\ud800", subject="one\r\ntwo", body="x\0y\ud800")
    assert (message.recipient, message.subject) == ("A B?", "one two")
    assert sandbox.inbox[0].body.startswith("xy?")


def test_times_come_back_in_utc_and_the_oldest_unsent_is_found(rig):
    lagos = datetime(2030, 1, 1, 12, tzinfo=timezone(timedelta(hours=1)))
    with rig.transact() as session:
        assert outbox.oldest_unsent(session) is None
        outbox.add(session, [draft(EMAIL)], rig.cipher, lagos + timedelta(hours=1))
        outbox.add(session, [draft(EMAIL)], rig.cipher, lagos)
        assert outbox.oldest_unsent(session).isoformat() == "2030-01-01T11:00:00+00:00"
    rig.drain(after=(lagos - datetime.now(UTC)).total_seconds() + 60)
    with rig.transact() as session:
        assert outbox.oldest_unsent(session).isoformat() == "2030-01-01T12:00:00+00:00"
    with pytest.raises(StatementError, match="no time zone"), rig.transact() as session:
        outbox.add(session, [draft(EMAIL)], rig.cipher, lagos.replace(tzinfo=None))


def test_stop_and_start_may_each_come_twice(rig):
    with rig.transact() as session:
        for stopped in (True, True, False, False):
            outbox.set_unreachable(session, MOBILE.address, stopped, rig.now)
            found = outbox.unreachable(session, [MOBILE.address, "+447700900999"])
            assert found == ({MOBILE.address} if stopped else set())


@one_database
def test_mistakes_are_named(rig):
    with pytest.raises(ValueError, match="at least one route"):
        draft()
    with pytest.raises(ValueError, match="not a channel"):
        Route("pager", "1")
    with pytest.raises(LookupError, match="no message 7"):
        rig.outcome(7)
    with pytest.raises(LookupError, match="no message 7"), rig.transact() as session:
        outbox.send_again(session, 7, rig.now)

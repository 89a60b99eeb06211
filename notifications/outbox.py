"""Putting messages in the outbox, and asking what became of them.

Everything here works inside the caller's transaction and commits nothing.
"""

import json
from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from functools import cache
from typing import Any, Literal

from sqlalchemy import bindparam, delete, func, insert, or_, select, text
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.orm import Session, undefer

from notifications.binding import Extras, bind, contents_of, fresh_contents, rebinding
from notifications.encryption import Cipher, decrypt_body
from notifications.statements import FEW, run
from notifications.tables import CHANNELS, EVERY_LINE, UNSENT, Base, Channel, Message, Unreachable

__all__ = [
    "Channel",
    "Cipher",
    "Draft",
    "Extras",
    "Message",
    "Route",
    "Ticket",
    "add",
    "oldest_unsent",
    "outcome",
    "read_body",
    "send_again",
    "set_unreachable",
    "stopped_lines",
    "unreachable",
]


@dataclass(frozen=True)
class Route:
    channel: Channel
    address: str

    def __post_init__(self) -> None:
        if self.channel not in CHANNELS:
            raise ValueError(f"{self.channel!r} is not a channel. Use email, sms, fax or voice.")


@dataclass(frozen=True)
class Draft:
    """A message to one person. Only the bodies and extras are encrypted, so keep secrets to those.

    The first route is used. The next is taken on final failure or, if the message is urgent,
    when it is not confirmed in `fallback_seconds`; either way the `alert` routes are told.

    An urgent one whose `extras` ask for an acknowledgement goes on until a person gives it: by
    each route in turn, and then to the names and routes of its `last_resort`.
    """

    routes: tuple[Route, ...]
    recipient: str
    subject: str
    body: str = field(repr=False)
    topic: str
    kind: str
    about: str = ""
    sender: str = ""
    short_body: str = field(default="", repr=False)
    confidential: bool = False
    urgent: bool = False
    fallback_seconds: int = 120
    alert: tuple[Route, ...] = ()
    extras: Extras = field(default=Extras(), repr=False)
    last_resort: tuple[tuple[str, Route], ...] = ()

    def __post_init__(self) -> None:
        if not self.routes:
            raise ValueError(f"The message to {self.recipient} needs at least one route.")


@dataclass(frozen=True)
class Ticket:
    """What a worker is woken with, once the transaction has committed."""

    id: int
    urgent: bool


def add(session: Session, drafts: Iterable[Draft], cipher: Cipher, now: datetime) -> list[Ticket]:
    """Queue the drafts in one INSERT. The tickets are in the drafts' order."""
    rows = [_row(draft, cipher, now) for draft in drafts]
    if not rows:
        return []
    if session.connection().dialect.name == "postgresql" and now.tzinfo is UTC:
        # Its driver parses a statement with this many parameters afresh each time, which is slow.
        added = run(session, _INSERT_JSON, {"rows": json.dumps(rows, default=_literal)})
    elif len(rows) <= FEW:
        values = {f"{name}_{at}": row[name] for at, row in enumerate(rows) for name in _GIVEN}
        added = run(session, _inserting(len(rows)), values)
    else:
        added = run(session, _INSERT, *rows)
    # Ids rise in the order of the rows. Asking SQLAlchemy to keep that order instead would
    # cost an INSERT a row on SQLite.
    return [Ticket(*row) for row in sorted(map(tuple, added))]


_MESSAGES = Base.metadata.tables[Message.__tablename__]
_INSERT = insert(_MESSAGES).returning(_MESSAGES.c.id, _MESSAGES.c.urgent)
_GIVEN = [column.name for column in _MESSAGES.c if column.name != "id"]
_INSERT_JSON = text(
    f"INSERT INTO {_MESSAGES.name} ({', '.join(_GIVEN)}) SELECT {', '.join(_GIVEN)} "
    f"FROM json_populate_recordset(NULL::{_MESSAGES.name}, CAST(:rows AS json)) "
    "RETURNING id, urgent"
).columns(_MESSAGES.c.id, _MESSAGES.c.urgent)


@cache
def _inserting(count: int) -> object:
    return _INSERT.values(
        [
            {name: bindparam(f"{name}_{at}", type_=_MESSAGES.c[name].type) for name in _GIVEN}
            for at in range(count)
        ]
    )


def _literal(value: bytes | datetime) -> str:
    if isinstance(value, bytes):
        return f"\\x{value.hex()}"
    return value.isoformat()


def _row(draft: Draft, cipher: Cipher, now: datetime) -> dict[str, Any]:
    (channel, address), *fallbacks = pairs(draft.routes)
    columns = {
        "origin_id": None,
        "topic": draft.topic,
        "kind": draft.kind,
        "about": draft.about,
        "recipient": _one_line(draft.recipient),
        "channel": channel,
        "address": address,
        "sender": draft.sender,
        "subject": _one_line(draft.subject),
        "confidential": draft.confidential,
        "urgent": draft.urgent,
        "fallbacks": fallbacks,
        "alert": pairs(draft.alert),
        "fallback_seconds": draft.fallback_seconds,
        "awaited": bool(draft.extras.asks),
        "last_resort": triples(draft.last_resort),
        "acknowledged_at": None,
        "attempts": 0,
        "created_at": now,
        **freshly_queued(draft.urgent, draft.fallback_seconds, now),
    }
    contents = fresh_contents(draft.body, draft.short_body, draft.extras)
    return columns | {"sealed": bind(cipher, contents, columns)}


def freshly_queued(urgent: bool, fallback_seconds: int, now: datetime) -> dict[str, Any]:
    """The columns of a message that is at the start of its delivery."""
    return {
        "status": "queued",
        "error": "",
        "tries": 0,
        "queued_at": now,
        "due_at": now,
        "sent_at": None,
        "finished_at": None,
        "escalate_at": now + timedelta(seconds=fallback_seconds) if urgent else None,
    }


def pairs(routes: Iterable[Route]) -> list[list[str]]:
    return [[route.channel, _one_line(route.address)] for route in dict.fromkeys(routes)]


def triples(people: Iterable[tuple[str, Route]]) -> list[list[str]] | None:
    return [[*pairs([route])[0], _one_line(name)] for name, route in people] or None


def _one_line(text: str) -> str:
    """A line break could start a mail header, and PostgreSQL refuses a NUL."""
    return " ".join(text.encode(errors="replace").decode().replace("\0", " ").split())


def locked(session: Session, message_id: int) -> Message:
    """The message as it is now, held until the transaction ends."""
    session.flush()
    message = session.get(
        Message, message_id, with_for_update={"key_share": True}, populate_existing=True
    )
    if message is None:
        raise LookupError(f"There is no message {message_id}.")
    return message


# A row and its binding are read together, since a worker may finish it between two reads.
_WHOLE = select(Message).options(undefer(Message.sealed)).execution_options(populate_existing=True)


def family(session: Session, message: Message) -> list[Message]:
    """Every row under the message's reference, the first one first."""
    related = or_(Message.id == message.first_id, Message.origin_id == message.first_id)
    return list(session.scalars(_WHOLE.where(related).order_by(Message.id)))


def locked_family(session: Session, message: Message) -> list[Message]:
    held: dict[int, Message] = {}
    # Asked again, since a worker may have made a fallback while this waited for a row.
    while new := [each.id for each in family(session, message) if each.id not in held]:
        held |= {id_: locked(session, id_) for id_ in new}
    return list(held.values())


def send_again(
    session: Session, message_id: int, now: datetime, cipher: Cipher | None = None
) -> Ticket:
    """Send a message again, under the same reference.

    One that is waiting for a retry goes at once. One that is with its provider is left alone,
    so a double click sends one copy. A confidential one that has finished needs the `cipher`,
    which may instead be kept in `session.info[Cipher]`.
    """
    message = locked(session, message_id)
    if message.status in ("delivered", "failed"):
        cipher = cipher or session.info.get(Cipher)
        if message.confidential and cipher is None:
            raise ValueError(f"Message {message.id} is confidential. Pass the cipher as well.")
        afresh = freshly_queued(message.urgent, message.fallback_seconds, now)
        with rebinding(cipher, message) if cipher else nullcontext():
            for column, value in afresh.items():
                setattr(message, column, value)
    elif message.status in ("queued", "unknown"):
        message.due_at = now
    session.flush()
    return Ticket(message.id, message.urgent)


def outcome(
    session: Session, message_id: int, cipher: Cipher | None = None
) -> Literal["pending", "delivered", "failed"]:
    """Delivered if any of the message's routes was; failed once all of them have.

    Given the `cipher`, a row that has been changed without the key counts as failed.
    """
    first = (
        select(func.coalesce(Message.origin_id, Message.id))
        .where(Message.id == message_id)
        .correlate(None)
        .scalar_subquery()
    )
    related = or_(Message.id == first, Message.origin_id == first)
    rows = session.scalars(_WHOLE.where(related))
    statuses = {m.status if cipher is None or contents_of(cipher, m) else "failed" for m in rows}
    if not statuses:
        raise LookupError(f"There is no message {message_id}.")
    if "delivered" in statuses:
        return "delivered"
    return "failed" if statuses == {"failed"} else "pending"


def read_body(message: Message, cipher: Cipher) -> str | None:
    """The body, to show beside a message; None if it is confidential, or has been altered."""
    if message.confidential or contents_of(cipher, message) is None:
        return None
    return decrypt_body(cipher, message.sealed, message.channel)


def oldest_unsent(session: Session) -> datetime | None:
    """When the longest-waiting message that no provider has yet taken was queued."""
    return session.scalar(select(func.min(Message.queued_at)).where(Message.status.in_(UNSENT)))


def unreachable(session: Session, addresses: Iterable[str]) -> set[str]:
    """Those of the numbers that have texted STOP to any line."""
    known = select(Unreachable.address).where(Unreachable.address.in_(list(addresses)))
    return set(session.scalars(known))


def stopped_lines(session: Session, address: str, lines: Iterable[str]) -> set[str]:
    """Those of the lines to which this number has texted STOP."""
    known = set(session.scalars(select(Unreachable.line).filter_by(address=address)))
    return {line for line in lines if known & {line, EVERY_LINE}}


def set_unreachable(
    session: Session, address: str, stopped: bool, now: datetime, line: str = EVERY_LINE
) -> None:
    """Record a STOP or a START."""
    if not stopped:
        lifted = delete(Unreachable).filter_by(address=address)
        session.execute(lifted.where(Unreachable.line.in_([line, EVERY_LINE])) if line else lifted)
        return
    upsert = sqlite.insert if session.get_bind().dialect.name == "sqlite" else postgresql.insert
    values = {"address": address, "line": line, "since": now}
    session.execute(upsert(Unreachable).values(values).on_conflict_do_nothing())

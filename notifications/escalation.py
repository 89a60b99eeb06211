"""When a message fails or is late: take its next route, and tell somebody."""

from datetime import datetime
from typing import cast

from sqlalchemy.orm import Session

from notifications import outbox
from notifications.outbox import Cipher, Draft, Route, Ticket
from notifications.tables import Channel, Message

ALERT_KIND = "delivery_alert"
NOUNS = {"email": "email", "sms": "text", "fax": "fax"}
HANDED_ON = (
    "topic",
    "kind",
    "about",
    "recipient",
    "sender",
    "subject",
    "sealed",
    "confidential",
    "urgent",
    "alert",
    "fallback_seconds",
)


def escalate(session: Session, cipher: Cipher, message: Message, now: datetime) -> list[Ticket]:
    """For a locked message that has just failed for good, or has run out of time."""
    message.escalate_at = None
    session.flush()
    outcome = outbox.outcome(session, message.id)
    tickets = []
    if outcome == "delivered":
        if message.status != "failed":
            return []
        sequel = "It has reached them by another route."
    elif message.fallbacks:
        fallback = _fall_back(session, message, now)
        tickets.append(Ticket(fallback.id, fallback.urgent))
        sequel = f"It is now being sent by {NOUNS[fallback.channel]} to {fallback.address}."
    elif outcome == "pending":
        sequel = "It may yet arrive, but there is no further route. Contact them directly."
    else:
        sequel = "There is no further route. Contact them directly, or send it again."
    return tickets + outbox.add(session, _alerts(message, sequel), cipher, now)


def _fall_back(session: Session, message: Message, now: datetime) -> Message:
    (channel, address), *later = message.fallbacks
    fallback = Message(
        origin_id=message.first_id,
        channel=channel,
        address=address,
        fallbacks=later,
        attempts=0,
        created_at=now,
        **{column: getattr(message, column) for column in HANDED_ON},
        **outbox.freshly_queued(message.urgent, message.fallback_seconds, now),
    )
    message.fallbacks = []
    session.add(fallback)
    session.flush()
    return fallback


def _alerts(message: Message, sequel: str) -> list[Draft]:
    """Built from the plain columns alone. They have no alert routes, so cannot cause more."""
    if message.status == "failed":
        trouble = "was not delivered"
    else:
        trouble = f"is not confirmed after {message.fallback_seconds} seconds"
    kind = "Urgent message" if message.urgent else "Message"
    headline = f"{kind} {message.reference} to {message.recipient} {trouble}"
    details = [
        f"Subject: {message.subject}",
        f"Route: {NOUNS[message.channel]} to {message.address}",
        f"Attempts: {message.attempts}",
        *([f"Last error: {message.error}"] if message.error else []),
    ]
    return [
        Draft(
            routes=(Route(cast(Channel, channel), address),),
            recipient="Administrator",
            subject=f"[{message.topic}] {headline}",
            body="\n\n".join([f"{headline}.", "\n".join(details), sequel]),
            short_body=f"{message.topic}: {headline}. {sequel}",
            topic=message.topic,
            kind=ALERT_KIND,
            about=message.about,
            sender=message.sender,
            urgent=message.urgent,
        )
        for channel, address in message.alert
    ]

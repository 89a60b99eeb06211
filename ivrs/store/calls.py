"""Phone calls and text conversations."""

from datetime import datetime

from sqlalchemy import ForeignKey, Index
from sqlalchemy.orm import Mapped, mapped_column, relationship

from ivrs.store.base import Base, Id, TrialId
from ivrs.store.people import Person
from ivrs.store.sites import Site
from ivrs.store.subjects import Subject


class Call(Base):
    __tablename__ = "calls"
    __table_args__ = (
        Index(None, "trial_id", "started_at"),
        Index(None, "caller", "started_at"),
        Index(None, "person_id", "unheard"),
    )

    id: Mapped[Id]
    sid: Mapped[str] = mapped_column(unique=True)  # Twilio's, of the call or of its first text
    trial_id: Mapped[TrialId]
    version: Mapped[int]
    channel: Mapped[str]  # "phone" or "sms"
    caller: Mapped[str]
    dialled: Mapped[str]
    started_at: Mapped[datetime]
    ended_at: Mapped[datetime | None] = mapped_column(index=True)
    seconds: Mapped[int | None]
    outcome: Mapped[str] = mapped_column(default="in_progress")
    last_step: Mapped[str] = mapped_column(default="")  # set when it ends
    person_id: Mapped[int | None] = mapped_column(ForeignKey("people.id"))
    site_id: Mapped[int | None] = mapped_column(ForeignKey("sites.id"), index=True)
    subject_id: Mapped[int | None] = mapped_column(ForeignKey("subjects.id"))  # the latest one
    unheard: Mapped[bool] = mapped_column(
        default=False
    )  # nothing shows that its result got through

    person: Mapped[Person | None] = relationship()
    site: Mapped[Site | None] = relationship()
    subject: Mapped[Subject | None] = relationship()


class CallStep(Base):
    """One input and its reply. The primary key is what lets a step be taken only once."""

    __tablename__ = "call_steps"

    call_id: Mapped[int] = mapped_column(ForeignKey("calls.id"), primary_key=True)
    number: Mapped[int] = mapped_column(primary_key=True)
    at: Mapped[datetime]
    asked: Mapped[str]  # the name of the step that the reply asks for
    message_sid: Mapped[str | None] = mapped_column(unique=True)
    subject_id: Mapped[int | None] = mapped_column(ForeignKey("subjects.id"), index=True)
    turn: Mapped[bytes]  # a dialogue.Turn, encrypted

"""Allocations, what later happened to them, and the engine's running state."""

from datetime import date, datetime
from typing import Any

from sqlalchemy import ForeignKey, Index, UniqueConstraint
from sqlalchemy.orm import Mapped, mapped_column, relationship

from ivrs.store.base import Base, Id, TrialId
from ivrs.store.sites import Site


class Subject(Base):
    """A randomised subject. `arm`, `evidence` and `seal` are not for the blinded."""

    __tablename__ = "subjects"
    __table_args__ = (
        UniqueConstraint("trial_id", "number"),
        UniqueConstraint("trial_id", "folded"),
        UniqueConstraint("trial_id", "request"),
        Index(None, "trial_id", "keypad"),
        Index(None, "trial_id", "keyed_details"),
        Index(None, "site_id", "number"),
    )

    id: Mapped[Id]
    trial_id: Mapped[TrialId]
    number: Mapped[int]
    identifier: Mapped[str]
    folded: Mapped[str]  # so that "ab1" and "AB1" are one subject
    keypad: Mapped[str]  # so that a phone can find "AB1"
    request: Mapped[str | None]  # the same request again gets the same allocation
    site_id: Mapped[int] = mapped_column(ForeignKey("sites.id"))
    person_id: Mapped[int | None] = mapped_column(ForeignKey("people.id"))
    randomised_by: Mapped[str]
    randomised_at: Mapped[datetime]
    day: Mapped[date]  # the site's date, on which ages were taken
    channel: Mapped[str]
    version: Mapped[int]
    manual: Mapped[bool]
    first_answers: Mapped[dict[str, str]]
    arm: Mapped[str]
    evidence: Mapped[dict[str, Any]]  # engine.Allocation.to_dict()
    seal: Mapped[str]

    # The state after every amendment.
    answers: Mapped[dict[str, str]]
    levels: Mapped[dict[str, str]]
    in_error: Mapped[bool]
    no_kit: Mapped[bool]
    # Keyed digests for the duplicate check: of all its answers, and of those a phone can give.
    details: Mapped[str | None]
    keyed_details: Mapped[str | None]

    site: Mapped[Site] = relationship()


class Amendment(Base):
    """A correction, or a marking in error. It takes effect after allocation `after_number`."""

    __tablename__ = "amendments"

    id: Mapped[Id]
    trial_id: Mapped[TrialId] = mapped_column(index=True)
    subject_id: Mapped[int] = mapped_column(ForeignKey("subjects.id"), index=True)
    audit_sequence: Mapped[int]
    after_number: Mapped[int]
    version: Mapped[int]
    kind: Mapped[str]  # "correction" or "error"
    answers: Mapped[dict[str, str]]
    levels: Mapped[dict[str, str]]
    at: Mapped[datetime]
    by: Mapped[str]
    reason: Mapped[str]
    seal: Mapped[str]


class Unblinding(Base):
    __tablename__ = "unblindings"

    id: Mapped[Id]
    trial_id: Mapped[TrialId] = mapped_column(index=True)
    subject_id: Mapped[int] = mapped_column(ForeignKey("subjects.id"), index=True)
    at: Mapped[datetime]
    by: Mapped[str]
    reason: Mapped[str]
    recipient: Mapped[str]
    addresses: Mapped[list[str]]
    request: Mapped[str | None]
    message_id: Mapped[int]


class TallyRow(Base):
    """One key of the engine's tally."""

    __tablename__ = "tallies"

    trial_id: Mapped[str] = mapped_column(ForeignKey("trials.id"), primary_key=True)
    key: Mapped[str] = mapped_column(primary_key=True)
    counts: Mapped[list[int]]

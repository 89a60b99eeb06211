"""Queries: conversations about a subject, between a site and the coordinating centre."""

from datetime import datetime

from sqlalchemy import ForeignKey, UniqueConstraint
from sqlalchemy.orm import Mapped, mapped_column, relationship

from ivrs.store.base import Base, Id, TrialId


class Query(Base):
    __tablename__ = "queries"
    __table_args__ = (UniqueConstraint("trial_id", "number"),)

    id: Mapped[Id]
    trial_id: Mapped[TrialId]
    number: Mapped[int]
    subject_id: Mapped[int] = mapped_column(ForeignKey("subjects.id"), index=True)
    title: Mapped[str]
    closed: Mapped[bool]
    updated_at: Mapped[datetime]

    notes: Mapped[list["QueryNote"]] = relationship(order_by="QueryNote.id")


class QueryNote(Base):
    __tablename__ = "query_notes"

    id: Mapped[Id]
    query_id: Mapped[int] = mapped_column(ForeignKey("queries.id"), index=True)
    person_id: Mapped[int | None] = mapped_column(ForeignKey("people.id"))
    request: Mapped[str | None] = mapped_column(index=True)
    at: Mapped[datetime]
    by: Mapped[str]
    step: Mapped[str]  # open, answer, close or reopen
    text: Mapped[str]

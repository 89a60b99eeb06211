"""Trials, their phone lines, and the versions of their trial files."""

from datetime import datetime
from typing import Any

from sqlalchemy import JSON, ForeignKey
from sqlalchemy.orm import Mapped, column_property, mapped_column

from ivrs.store.base import Base, Sealed, TrialId, looked_up
from notifications.config import DEFAULT_CARRIER as DEFAULT_CARRIER


class Trial(Sealed, Base):
    """Every change to a trial first locks this row."""

    __tablename__ = "trials"

    id: Mapped[str] = mapped_column(primary_key=True)
    version: Mapped[int]
    seed: Mapped[bytes]  # encrypted
    randomising: Mapped[bool] = mapped_column(default=True)
    investigator_edit: Mapped[bool] = mapped_column(default=False)
    allocated: Mapped[int] = mapped_column(default=0)  # its subjects, those in error included
    in_error: Mapped[int] = mapped_column(default=0)
    audit_length: Mapped[int] = mapped_column(default=0)
    audit_head: Mapped[str] = mapped_column(default="")
    ledger: Mapped[dict[str, str]] = mapped_column(default={})
    hide_batches: Mapped[bool] = mapped_column(default=False)  # since they follow the arms
    # From a restore until the trial is reopened: what `ivrs.actions.setup.recovery` knows.
    recovery: Mapped[dict[str, Any] | None] = mapped_column(JSON(none_as_null=True))
    closed_at: Mapped[datetime | None]  # from then on, `randomising` is off for good


class Line(Base):
    """A phone number at a carrier, on which a trial takes calls and texts."""

    __tablename__ = "lines"

    number: Mapped[str] = mapped_column(primary_key=True)
    trial_id: Mapped[TrialId] = mapped_column(index=True)
    carrier: Mapped[str]


class TrialVersion(Base):
    __tablename__ = "trial_versions"

    trial_id: Mapped[str] = mapped_column(ForeignKey("trials.id"), primary_key=True)
    number: Mapped[int] = mapped_column(primary_key=True)
    text: Mapped[str]  # holds block sizes, so it is not for the blinded
    loaded_at: Mapped[datetime]
    reason: Mapped[str]
    seal: Mapped[str]


# Programs written when a trial had one number read it here.
Trial.phone = column_property(looked_up(Line.number, Trial.id, Line.trial_id == Trial.id))

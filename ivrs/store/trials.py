"""Trials, and the versions of their trial files."""

from datetime import datetime

from sqlalchemy import ForeignKey
from sqlalchemy.orm import Mapped, mapped_column

from ivrs.store.base import Base


class Trial(Base):
    """Every change to a trial first locks this row."""

    __tablename__ = "trials"

    id: Mapped[str] = mapped_column(primary_key=True)
    phone: Mapped[str] = mapped_column(unique=True)
    version: Mapped[int]
    seed: Mapped[bytes]  # encrypted
    randomising: Mapped[bool] = mapped_column(default=True)
    investigator_edit: Mapped[bool] = mapped_column(default=False)
    allocated: Mapped[int] = mapped_column(default=0)
    in_error: Mapped[int] = mapped_column(default=0)
    audit_length: Mapped[int] = mapped_column(default=0)
    audit_head: Mapped[str] = mapped_column(default="")


class TrialVersion(Base):
    __tablename__ = "trial_versions"

    trial_id: Mapped[str] = mapped_column(ForeignKey("trials.id"), primary_key=True)
    number: Mapped[int] = mapped_column(primary_key=True)
    text: Mapped[str]  # holds block sizes, so it is not for the blinded
    loaded_at: Mapped[datetime]
    reason: Mapped[str]
    seal: Mapped[str]

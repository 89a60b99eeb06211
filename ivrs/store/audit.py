"""The audit trail. Triggers refuse to update or delete a row."""

from datetime import datetime

from sqlalchemy import ForeignKey, Index
from sqlalchemy.orm import Mapped, mapped_column

from ivrs.store.base import Base


class AuditEntry(Base):
    """No entry of a blinded trial holds an arm, so the blinded may read them all."""

    __tablename__ = "audit_entries"
    __table_args__ = (Index(None, "trial_id", "target"),)

    trial_id: Mapped[str] = mapped_column(ForeignKey("trials.id"), primary_key=True)
    sequence: Mapped[int] = mapped_column(primary_key=True)
    at: Mapped[datetime]
    actor: Mapped[str]
    channel: Mapped[str]
    origin: Mapped[str]
    action: Mapped[str]
    target: Mapped[str]  # such as "subject 1001" or "site 01"
    before: Mapped[str]  # JSON, or empty
    after: Mapped[str]
    reason: Mapped[str]
    mac: Mapped[str]

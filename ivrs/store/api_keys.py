"""The keys with which programs use the API."""

from datetime import datetime

from sqlalchemy.orm import Mapped, mapped_column

from ivrs.store.base import Base, Id, TrialId


class ApiKey(Base):
    __tablename__ = "api_keys"

    id: Mapped[Id]
    trial_id: Mapped[TrialId] = mapped_column(index=True)
    username: Mapped[str] = mapped_column(unique=True)
    digest: Mapped[str]
    label: Mapped[str]
    screened: Mapped[bool]  # its holder checks eligibility
    study_oid: Mapped[str]  # the OpenClinica study that may look it up, if any
    created_at: Mapped[datetime]
    revoked_at: Mapped[datetime | None]

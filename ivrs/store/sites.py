"""Sites."""

from datetime import datetime
from zoneinfo import ZoneInfo

from sqlalchemy import UniqueConstraint
from sqlalchemy.orm import Mapped, mapped_column

from ivrs.store.base import Base, Id, Sealed, TrialId


class Site(Sealed, Base):
    __tablename__ = "sites"
    __table_args__ = (UniqueConstraint("trial_id", "identifier"),)

    id: Mapped[Id]
    trial_id: Mapped[TrialId]
    identifier: Mapped[str]
    name: Mapped[str]
    country: Mapped[str]  # ISO 3166 alpha-2; empty for a site that the API made without one
    timezone: Mapped[str]
    recruiting: Mapped[bool]
    language: Mapped[str]
    voice: Mapped[str]
    address: Mapped[str | None]  # where its kits are delivered
    last_number: Mapped[int] = mapped_column(default=0)  # for subjects numbered per site

    def local(self, moment: datetime) -> datetime:
        return moment.astimezone(ZoneInfo(self.timezone))

"""The people of a trial, and their failures to sign in."""

from datetime import datetime

from sqlalchemy import ForeignKey, Index, UniqueConstraint, bindparam, select
from sqlalchemy.orm import Mapped, Session, joinedload, mapped_column, relationship
from sqlalchemy.orm.attributes import set_committed_value

from ivrs.store.base import Base, Id, Sealed, TrialId, attach
from ivrs.store.sites import Site
from ivrs.store.trials import Trial
from notifications.statements import run


class Person(Sealed, Base):
    """Someone's place in one trial. Nobody is deleted: they are suspended."""

    __tablename__ = "people"
    __table_args__ = (
        UniqueConstraint("trial_id", "number"),
        Index(None, "trial_id", "mobile"),
        Index(None, "trial_id", "everywhere"),
    )

    id: Mapped[Id]
    trial_id: Mapped[TrialId]
    number: Mapped[str]
    name: Mapped[str]
    email: Mapped[str] = mapped_column(index=True)  # in small letters; may be empty
    mobile: Mapped[str]
    fax: Mapped[str]
    roles: Mapped[list[str]]
    everywhere: Mapped[bool]  # not held to the sites listed
    language: Mapped[str]
    voice: Mapped[str]
    pin_hash: Mapped[str]
    suspended: Mapped[bool] = mapped_column(default=False)
    joined: Mapped[bool] = mapped_column(default=True)  # the email's web account has accepted
    notify_email: Mapped[bool] = mapped_column(default=True)
    notify_text: Mapped[bool] = mapped_column(default=True)

    postings: Mapped[list["Posting"]] = relationship(cascade="all, delete-orphan")


class Posting(Sealed, Base):
    """One of a person's sites."""

    __tablename__ = "postings"

    person_id: Mapped[int] = mapped_column(ForeignKey("people.id"), primary_key=True)
    site_id: Mapped[int] = mapped_column(ForeignKey("sites.id"), primary_key=True, index=True)

    site: Mapped[Site] = relationship(viewonly=True)


with_sites = select(Person).options(joinedload(Person.postings).joinedload(Posting.site))
_KINDS = (Trial, Person, Posting, Site)
_NAMES = [[*kind.__table__.c.keys(), *["phone"] * (kind is Trial)] for kind in _KINDS]
_BY_ID = with_sites.add_columns(Trial).join(Trial).where(Person.id == bindparam("id"))
_COLUMNS_BY_ID = (
    select(*(getattr(kind, n) for kind, names in zip(_KINDS, _NAMES, strict=True) for n in names))
    .select_from(Person)
    .join(Trial)
    .outerjoin(Posting)
    .outerjoin(Site, Site.id == Posting.site_id)
    .where(Person.id == bindparam("id"))
)


def load_person(session: Session, person_id: int) -> tuple[Person, Trial] | None:
    """Afresh, with their sites and their trial, in one query."""
    if session.identity_map or session.new:
        afresh = {"populate_existing": True}
        found = session.execute(_BY_ID, {"id": person_id}, execution_options=afresh)
        return next(((row.Person, row.Trial) for row in found.unique()), None)
    # Most steps of a call begin so. With no objects to bring up to date, this is twice as fast.
    rows = [
        [dict(zip(names, values, strict=False)) for names in _NAMES]
        for values in map(iter, run(session, _COLUMNS_BY_ID, {"id": person_id}))
    ]
    if not rows:
        return None
    trial, person = attach(session, Trial(), rows[0][0]), attach(session, Person(), rows[0][1])
    postings = []
    for _, _, posting, site in rows:
        if site["id"] is not None:
            postings.append(attach(session, Posting(), posting))
            set_committed_value(postings[-1], "site", attach(session, Site(), site))
    set_committed_value(person, "postings", postings)
    return person, trial


class UnblindedIdentity(Base):
    """A number, email address or mobile that has ever belonged to an unblinded person."""

    __tablename__ = "unblinded_identities"

    trial_id: Mapped[str] = mapped_column(ForeignKey("trials.id"), primary_key=True)
    identity: Mapped[str] = mapped_column(primary_key=True)


class Lockout(Base):
    """PIN failures, counted apart for the owner's mobile and for every other phone."""

    __tablename__ = "lockouts"

    person_id: Mapped[int] = mapped_column(ForeignKey("people.id"), primary_key=True)
    own_mobile: Mapped[bool] = mapped_column(primary_key=True)
    failures: Mapped[int]
    locks: Mapped[int]
    until: Mapped[datetime | None]


class Guess(Base):
    """A recent failure, kept to notice guessing across many accounts."""

    __tablename__ = "guesses"
    __table_args__ = (Index(None, "trial_id", "at"),)

    id: Mapped[Id]
    trial_id: Mapped[TrialId]
    at: Mapped[datetime]
    origin: Mapped[str]
    target: Mapped[str]  # a keyed digest, because people key their PIN in place of their number

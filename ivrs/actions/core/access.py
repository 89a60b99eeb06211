"""Who may do what, and where. Denied unless allowed."""

import getpass
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum

from sqlalchemy import func, select

from ivrs.actions.core.gateway import Work
from ivrs.errors import Denied
from ivrs.protocol.catalogue import refusal
from ivrs.store.accounts import WebSession
from ivrs.store.api_keys import ApiKey
from ivrs.store.people import Person, load_person
from ivrs.store.trials import Trial, TrialVersion


class Can(Enum):
    """A permission. Its value describes it to a reader."""

    VIEW = "See subjects and their results"
    RANDOMISE = "Randomise"
    DISPENSE = "Assign a further kit"
    UNBLIND = "Order an emergency unblinding"
    HOLD_STOCK = "See a site's kits, confirm its shipments, and record returns and destruction"
    SUPPLY = "Send shipments, and recall, extend or release kits"
    STOCK_BY_ARM = "See stock by arm"
    RECORD_CARD = "Record that a code-break card was opened"
    REPORT_SAFETY = "See one subject's treatment for a safety report, unknown to the trial team"
    QUERY = "Open and answer queries"
    STOP = "Stop or resume a subject's treatment, and withdraw a subject"
    CORRECT = "Correct answers"
    RECORD = "Record a manual randomisation"
    MARK_IN_ERROR = "Mark a randomisation as an error"
    MANAGE = "Manage sites, people, kits, messages, queries and settings"
    OVERSEE = "Read calls, messages, reports, the code list and the audit trail; download data"
    READ_PRIVATE = "Read encrypted answers"
    SEE_ARMS = "See the arms of a blinded trial"
    DESIGN = "See the design's secrets and each allocation's evidence; upload lists and kits"


_BEDSIDE = {Can.VIEW, Can.RANDOMISE, Can.DISPENSE, Can.STOP, Can.QUERY, Can.READ_PRIVATE}
ROLES: dict[str, frozenset[Can]] = {
    "investigator": frozenset({*_BEDSIDE, Can.HOLD_STOCK}),
    "admin": frozenset(Can) - {Can.SEE_ARMS, Can.DESIGN, Can.REPORT_SAFETY, Can.STOCK_BY_ARM},
    "unblinder": frozenset({Can.VIEW, Can.UNBLIND, Can.RECORD_CARD}),
    "designated": frozenset(),
    "pharmacist": frozenset({Can.VIEW, Can.SEE_ARMS, Can.RECORD_CARD, Can.HOLD_STOCK}),
    "statistician": frozenset(
        {Can.VIEW, Can.OVERSEE, Can.READ_PRIVATE, Can.SEE_ARMS, Can.DESIGN, Can.STOCK_BY_ARM}
    ),
    "safety": frozenset({Can.VIEW, Can.REPORT_SAFETY}),
    "supplier": frozenset({Can.HOLD_STOCK, Can.SUPPLY, Can.STOCK_BY_ARM}),
    "monitor": frozenset({Can.VIEW, Can.OVERSEE}),
}
UNBLINDED_ROLES = frozenset(
    role
    for role, cans in ROLES.items()
    if cans & {Can.SEE_ARMS, Can.REPORT_SAFETY, Can.STOCK_BY_ARM}
)
TRIAL_WIDE_ROLES = frozenset({"admin", "statistician", "supplier", "monitor"})
SITE_BOUND_ROLES = frozenset({"investigator", "pharmacist"})


@dataclass(frozen=True)
class Actor:
    """Someone who has proved who they are, acting in one trial."""

    trial: str
    name: str
    channel: str  # phone, sms, web, api, import or command
    origin: str  # a phone number or a network address
    permissions: frozenset[Can]
    sites: frozenset[int] | None = None  # None is every site
    person: Person | None = None
    confirmed: bool = False  # the PIN or password was given with this very request
    api_key: str = ""  # the username of the key that it acts by
    session: str = field(default="", repr=False)  # the digest of the web session that it acts by
    proof: str = field(default="", repr=False)  # what the channel knew the person by

    def can(self, permission: Can) -> bool:
        return permission in self.permissions

    def covers(self, site_id: int) -> bool:
        return self.sites is None or site_id in self.sites

    def require(self, permission: Can) -> None:
        if not self.can(permission):
            raise refusal(Denied, "not_permitted")

    def require_any(self, *permissions: Can) -> None:
        if self.permissions.isdisjoint(permissions):
            raise refusal(Denied, "not_permitted")

    def require_confirmed(self) -> None:
        if not self.confirmed:
            raise Denied("Give your PIN or password again to confirm this.")

    def require_present(self) -> None:
        """A call has only just had its PIN, but a browser may have been left open."""
        if self.channel == "web":
            self.require_confirmed()


def permissions_of(work: Work, trial_id: str, roles: Sequence[str]) -> frozenset[Can]:
    """What these roles allow in this trial, as it is set up now."""
    permissions = set[Can]().union(*(ROLES[role] for role in roles))
    protocol = work.protocol(trial_id)
    if "investigator" in roles:
        if protocol.unblinding.investigators and _still_granted(work, trial_id):
            permissions.add(Can.UNBLIND)
        if (trial := work.trial(trial_id)).investigator_edit and work.is_intact(trial):
            permissions.add(Can.CORRECT)
    if not protocol.has_blind:
        permissions -= {Can.UNBLIND, Can.REPORT_SAFETY, Can.RECORD_CARD}
    if protocol.pack_first and len(protocol.kitted) == 1:
        permissions.discard(Can.DISPENSE)
    if not protocol.has_kits:
        permissions -= {Can.DISPENSE, Can.RECORD_CARD, Can.HOLD_STOCK, Can.SUPPLY, Can.STOCK_BY_ARM}
    return frozenset(permissions)


def _still_granted(work: Work, trial_id: str) -> bool:
    """An altered row may name an old version. It is no reason to refuse an emergency outright."""
    if work.is_intact(work.trial(trial_id)):
        return True
    latest = work.session.scalar(select(func.max(TrialVersion.number)).filter_by(trial_id=trial_id))
    return work.protocol(trial_id, latest).unblinding.investigators


def person_by_id(work: Work, person_id: int) -> Person | None:
    """As they stand now, with their sites."""
    if (found := load_person(work.session, person_id)) is None:
        return None
    person, trial = found
    work.hold(trial)
    if work.is_locked(person.trial_id):
        work.current[person.id] = person
    return person


def actor_for(
    work: Work,
    person: Person,
    channel: str,
    origin: str,
    *,
    confirmed: bool = False,
    session: str = "",
) -> Actor:
    """The person's standing at this moment. The caller vouches that they have signed in."""
    work.require_intact(person, *person.postings)
    if person.suspended:
        raise refusal(Denied, "suspended")
    permissions = permissions_of(work, person.trial_id, person.roles)
    sites = None if person.everywhere else frozenset(p.site_id for p in person.postings)
    name = f"{person.name} ({person.number})"
    proof = {"phone": person.pin_hash, "sms": person.mobile, "web": person.email}.get(channel, "")
    standing = (permissions, sites, person, confirmed)
    actor = Actor(person.trial_id, name, channel, origin, *standing, session=session, proof=proof)
    if work.current.get(person.id) is person and not session:
        work.admitted.append(actor)
    return actor


def admit(work: Work, actor: Actor) -> Trial:
    """Take the trial's lock for an action. The actor's standing may have been read before that,
    so it is read again, and they are refused if they have lost any of it. That is done once for
    each holding of the lock, so an action may go on to change the actor's own standing."""
    trial = work.lock(actor.trial)
    if any(actor is each for each in work.admitted):
        return trial
    if actor.api_key:
        live = select(ApiKey.id).filter_by(username=actor.api_key, revoked_at=None)
        if work.session.scalar(live) is None:
            raise refusal(Denied, "not_permitted")
    elif actor.person is not None:
        person = work.current.get(actor.person.id) or person_by_id(work, actor.person.id)
        if person is None:
            raise refusal(Denied, "not_permitted")
        now = actor_for(work, person, actor.channel, actor.origin)
        proofs = ("", person.pin_hash, person.mobile, person.email)  # an import renames the channel
        if actor.proof not in proofs or (actor.session and not person.joined):
            raise refusal(Denied, "sign_in_again")
        if actor.session:
            require_session(work, actor.session)
        sites = now.sites is None or (actor.sites is not None and actor.sites <= now.sites)
        if not (sites and actor.permissions <= now.permissions):
            raise refusal(Denied, "not_permitted")
    work.admitted.append(actor)
    return trial


def require_session(work: Work, digest: str) -> None:
    """A new password ends every session, so this also shows that the password still stands."""
    if work.session.scalar(select(WebSession.digest).filter_by(digest=digest)) is None:
        raise Denied("You have been signed out, so nothing was done. Sign in again.")


def operator(trial: str, channel: str = "command") -> Actor:
    """Whoever runs a command holds the database and its key, so nothing can be kept from them.

    An unblinding is still ordered by a named person, so that its record means something.
    """
    try:
        name = f"operator ({getpass.getuser()})"
    except (KeyError, OSError):
        name = "operator"
    permissions = frozenset(Can) - {Can.UNBLIND, Can.REPORT_SAFETY}
    return Actor(trial, name, channel, "", permissions, confirmed=True)


def nobody(trial: str, channel: str, origin: str = "") -> Actor:
    """For the audit of what no signed-in person did."""
    return Actor(trial, "system", channel, origin, frozenset())

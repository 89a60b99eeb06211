"""What the dialogue is told in reply to its requests."""

from dataclasses import dataclass, field
from datetime import date, datetime
from typing import Literal
from zoneinfo import ZoneInfo

from ivrs.errors import Refusal
from ivrs.protocol.results import Result

Task = Literal["randomise", "code", "kit", "unblind", "forward", "receive", "screen", "further"]


@dataclass(frozen=True)
class Place:
    identifier: str
    name: str
    today: date
    country: str = field(default="", repr=False)
    zone: str = field(default="", repr=False)
    now: datetime | None = field(default=None, repr=False)

    @property
    def moment(self) -> date:
        return self.now.astimezone(ZoneInfo(self.zone)) if self.now else self.today


@dataclass(frozen=True)
class Caller:
    id: int
    number: str
    tasks: tuple[Task, ...]
    language: str
    voice: str
    proof: str = ""  # a keyed mark of the PIN or mobile by which they were known
    country: str = field(default="", repr=False)  # of their sites, if those share one
    name: str = ""  # by which their signature on a text is known


@dataclass(frozen=True)
class Candidate:
    """One of several subjects, or kits, that the same keys spell."""

    subject: str
    site: str = ""
    when: datetime | None = None


@dataclass(frozen=True)
class Plan:
    """What another kit would be for, in a trial with visits."""

    today: date
    visit: str = ""  # if one is being given
    replaceable: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()  # in the caller's words


@dataclass(frozen=True)
class Offer:
    """A randomisation that the task could be for, with what its conditions know of the subject."""

    name: str
    known: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Twin:
    """One who has been looked up."""

    subject: str
    id: int


@dataclass(frozen=True)
class Pack:
    """One that has been looked up, by its code and not by the keys that spell it."""

    code: str


@dataclass(frozen=True)
class Consignment:
    """A shipment that has been looked up."""

    number: str
    site: str
    kits: tuple[str, ...]


@dataclass(frozen=True)
class SignedIn:
    caller: Caller
    missed: tuple[tuple[int, Result], ...] = ()


@dataclass(frozen=True)
class SiteOpen:
    place: Place | None  # None: there are several, so ask
    language: str
    voice: str


@dataclass(frozen=True)
class Found:
    subject: str
    people: tuple[tuple[int, str], ...] = ()
    blinded: tuple[int, ...] = ()
    subject_id: int | None = None
    last_kit: datetime | None = None
    seen: dict[str, int] = field(default_factory=dict)
    by_kit: bool = False
    holder: str = ""
    oneself: bool = False
    forwards: int | None = None
    periods: int = 0
    screening: bool = False
    kits: tuple[str, ...] = ()  # for the run-in
    offers: tuple[Offer, ...] = ()
    place: Place | None = None
    treatments: tuple[str, ...] = ()


@dataclass(frozen=True)
class Done:
    """The end of a task that has no subject's result to repeat."""

    outcome: str
    said: str
    kits: tuple[str, ...] = ()


@dataclass(frozen=True)
class Several:
    candidates: tuple[Candidate, ...]


@dataclass(frozen=True)
class Already:
    subject: str
    when: datetime
    result: Result | None


@dataclass(frozen=True)
class Delivery:
    unblinding: int
    subject_id: int | None
    outcome: Literal["pending", "sent", "delivered", "acknowledged", "failed", "closed"]
    person: str = ""


@dataclass(frozen=True)
class Secret:
    """Words for the caller's ears alone: a treatment, or the message that they were rung with."""

    words: str = field(repr=False)
    unblinding: int | None = None
    subject_id: int | None = None


@dataclass(frozen=True)
class Acknowledged:
    recorded: bool = True  # an alert is only heard


@dataclass(frozen=True)
class Rechecked:
    """The result that is about to be repeated, as it stands now."""

    result: Result


Reply = (
    Rechecked
    | SignedIn
    | SiteOpen
    | Found
    | Several
    | Already
    | Result
    | Delivery
    | Secret
    | Acknowledged
    | Plan
    | Pack
    | Twin
    | Consignment
    | Done
    | Refusal
)

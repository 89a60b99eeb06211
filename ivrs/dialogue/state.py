"""What the dialogue remembers, says and asks for."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal

from pydantic import TypeAdapter

from ivrs.dialogue.findings import Already as Already
from ivrs.dialogue.findings import Caller as Caller
from ivrs.dialogue.findings import Candidate, Consignment, Offer, Plan
from ivrs.dialogue.findings import Delivery as Delivery
from ivrs.dialogue.findings import Found as Found
from ivrs.dialogue.findings import Place as Place
from ivrs.dialogue.findings import Reply as Reply
from ivrs.dialogue.findings import SignedIn as SignedIn
from ivrs.dialogue.findings import SiteOpen as SiteOpen
from ivrs.dialogue.findings import Task as Task

Step = Literal[
    "number",
    "pin",
    "menu",
    "site",
    "subject",
    "which",
    "question",
    "reason",
    "recipient",
    "period",
    "replaced",
    "affected",
    "pack",
    "sibling",
    "randomisation",
    "treatment",
    "confirm",
    "change",
    "doubt",
    "result",
    "hold",
    "secret",
    "done",
]
MENU: dict[Task, str] = {
    "randomise": "1",
    "code": "2",
    "kit": "3",
    "further": "4",
    "receive": "5",
    "screen": "6",
    "unblind": "9",
    "forward": "7",
}
BY_KIT = "8"  # in the menu: unblinding by a kit's code
ONESELF = -1  # in place of a recipient's index; its key is 0
# The answers to a doubt. Yes is not 1, which may have been pressed twice at the read-back.
GO_ON, STAND_DOWN = "7", "2"


@dataclass(frozen=True)
class Line:
    text: str
    logged: str | None = None  # what the call log shows in its place
    pause: bool = False  # a second's silence comes first
    secret: bool = False  # it is said once, and only `logged` is stored


@dataclass(frozen=True)
class Prompt:
    """No key interrupts `told`. With no `expects`, the conversation is over."""

    told: tuple[Line, ...] = ()
    asked: tuple[Line, ...] = ()
    expects: Literal["key", "keys"] | None = None
    sent: bool = False  # the outbox carries this reply, so the webhook does not


@dataclass(frozen=True)
class Form:
    """What has been gathered for the task in hand."""

    task: Task
    site: str | None = None
    place: Place | None = None  # the site, once it is known to be open
    choosing_site: bool = False
    subject: str | None = None
    found: bool = False  # the subject has been looked up
    answers: dict[str, str] = field(default_factory=dict)
    reason: int | None = None
    people: tuple[tuple[int, str], ...] = ()
    recipient: int | None = None  # an index into `people`
    trusted: bool = False  # a complete text from a trusted mobile, which needs no read-back
    blinded: tuple[int, ...] = ()  # the ids of those `people` who are blinded members of the trial
    candidates: tuple[Candidate, ...] = ()  # once there are any, `subject` is the one picked
    subject_id: int | None = None  # whose number it was when it was looked up
    last_kit: datetime | None = None  # when they had a further kit, if that was only just now
    seen: dict[str, int] = field(default_factory=dict)  # their kits when they were looked up
    sure: int = field(default=0, repr=False)  # the subject of the last doubt that they overruled
    by_kit: bool = False  # `subject` is a kit's code
    holder: str = ""  # the subject who was given that kit
    oneself: bool = False  # the caller could be told the treatment
    forwards: int | None = None  # the unblinding that is being sent to somebody else
    periods: int = 0  # of a crossover, that the subject has begun
    period: int | None = None  # an index: each of those, and then all
    plan: Plan | None = None
    replaced: int | None = None  # an index: each kit that is replaceable, and then all
    shipment: Consignment | None = None  # and `subject` is its number
    reporting: bool = False  # a problem with it is being gathered
    affected: str | None = None  # never kept: it goes into `problems`
    problems: dict[str, str] = field(default_factory=dict)
    screening: bool = False  # the subject is in screening already
    pack: str | None = None
    pack_found: bool = False
    day: str = ""  # the first half of the answer to a question about a time
    sibling: str | None = None  # empty for none
    sibling_id: int | None = None  # once they have been looked up
    wanted: str = ""  # the randomisation that a text named
    offers: tuple[Offer, ...] = ()
    randomisation: int | None = None  # an index into `offers`
    treatments: tuple[str, ...] = ()  # that could be told alone
    treatment: int | None = None  # an index: all, and then each of those
    unsigned: str = field(default="", repr=False)  # the keys of a number, until its sign is known
    either_way: bool = field(default=False, repr=False)  # a texted date could be month first
    pin_like: tuple[str, ...] = field(default=(), repr=False)  # texted numbers that could be a PIN
    pin: str = field(default="", repr=False)  # the one of them that is: it changes no reply

    @property
    def offer(self) -> Offer | None:
        return self.offers[self.randomisation or 0] if self.offers else None

    @property
    def randomises(self) -> bool:
        return self.task in ("randomise", "further")


@dataclass(frozen=True)
class Doubted:
    """An action's Doubt, while the caller is being asked about it."""

    said: str
    about: int
    subject: str


@dataclass(frozen=True)
class State:
    spoken: bool
    language: str
    voice: str = ""
    step: Step = "number"
    question: str = ""
    number: str = ""
    caller: Caller | None = None
    form: Form | None = None
    notes: tuple[Line, ...] = ()  # to be said with the next prompt
    slips: int = 0
    tries: int = 0
    after_one_key: bool = False
    result: tuple[Line, ...] = ()
    subject_id: int | None = None
    unheard: bool = False
    missed: tuple[int, ...] = ()  # calls whose results the menu has just retold
    unanswered: tuple[str, ...] = ()  # read-backs whose confirming text may still be on its way
    unblinding: int | None = None
    holds: int = 0
    outcome: str = ""
    doubt: Doubted | None = None
    progress: str = ""  # of the unblinding, as the holding caller last heard it
    ringing: str = ""  # on a call that the gateway placed, the outbox's token for it
    by_mobile: bool = False  # `number` is that of the mobile's owner, and was not keyed
    pin_length: int = field(default=0, repr=False)  # of the one that a caller keyed
    signature: str = field(default="", repr=False)  # what an earlier text of theirs ended in
    country: str = field(default="", repr=False)  # where the caller seems to be


@dataclass(frozen=True)
class Request:
    """Something to be done. Its arguments are in the state, bar any PIN or code."""

    action: Literal[
        "sign_in",
        "open_site",
        "look_up",
        "exclude",
        "randomise",
        "code",
        "kit",
        "unblind",
        "delivery",
        "recheck",
        "forward",
        "hear",
        "acknowledge",
        "plan",
        "find_pack",
        "receive",
        "screen",
        "further",
        "find_sibling",
    ]
    pin: str = field(default="", repr=False)


Prompted = tuple[State, Prompt]
Move = tuple[State, Prompt | Request]


@dataclass(frozen=True)
class Turn:
    """One stored step: the input as the log may show it, the state after it, and the reply."""

    heard: str | None
    state: State
    prompt: Prompt


TURNS = TypeAdapter(Turn)

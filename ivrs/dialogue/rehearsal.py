"""A randomising call through the real dialogue, for a made-up patient. Nothing is drawn."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from decimal import Decimal
from itertools import islice, product

from ivrs.dialogue import voice
from ivrs.dialogue.findings import (
    Caller,
    Found,
    Offer,
    Pack,
    Place,
    Reply,
    SignedIn,
    SiteOpen,
    Task,
)
from ivrs.dialogue.replies import resume
from ivrs.dialogue.slots import ahead, form_of, part_of
from ivrs.dialogue.state import MENU, Line, Move, Request, State
from ivrs.errors import Refusal
from ivrs.protocol import Protocol, Question
from ivrs.protocol.characters import keypad
from ivrs.protocol.condition_checks import edge_values
from ivrs.protocol.keyed_subjects import sample_subject
from ivrs.protocol.measures import plain
from ivrs.protocol.prospects import Prospect
from ivrs.protocol.results import OpenResult, Result, Skipped
from ivrs.protocol.sections import Bounds, Wanted
from ivrs.protocol.wording import Words

KITS = ("KT47R", "DM82V", "HX36C")
_NUMBER, _PIN, _USUAL_NUMBER = "101", "246810", Decimal(50)
_MOST_PRESSES, _MOST_PASTS = 3000, 200
_DAYS = {"years": Decimal("365.25"), "days": Decimal(1), "hours": 1 / Decimal(24)}


@dataclass(frozen=True)
class Heard:
    """One step of the call, and all that is said at it."""

    step: str
    lines: tuple[Line, ...]


def rehearse(part: Protocol, language: str, now: datetime) -> list[Heard]:
    """As an investigator with one site hears it. `now` is in UTC."""
    whole, presses = part.whole, iter(range(_MOST_PRESSES))
    for known in islice(_pasts(part, now), _MOST_PASTS):
        rehearsal = _Rehearsal(part, language, now, known, presses)
        if heard := rehearsal.carry_on(voice.pick_up(whole, language, "")):
            return heard
    raise Refusal(
        "No made-up patient got through this call. `ivrs trial check` names a subject number that "
        "cannot be keyed, and ranges that leave nobody eligible."
    )


@dataclass(frozen=True)
class _Rehearsal:
    part: Protocol
    language: str
    now: datetime
    known: dict[str, str]  # the site and its country, and what an earlier call has recorded
    presses: Iterator[int]  # which run out

    @property
    def task(self) -> Task:
        return "further" if self.part.section else "randomise"

    def carry_on(self, move: Move) -> list[Heard]:
        """The rest of the call. Empty if no keys lead from here to a result."""
        whole, (state, output) = self.part.whole, move
        while isinstance(output, Request):
            if output.action == "exclude":
                return []
            state, output = resume(whole, state, self._reply(state, output))
        if state.slips or state.step == "done":
            return []
        heard = Heard(state.question or state.step, (*output.told, *output.asked))
        if state.step == "result":
            return [heard]
        for keys, _ in zip(self._keys(state), self.presses, strict=False):
            if rest := self.carry_on(voice.press(whole, state, keys)):
                return [heard, *rest]
        return []

    def _keys(self, state: State) -> list[str]:
        """Those worth trying, the likeliest first."""
        if state.step == "question":
            form = form_of(state)
            question = part_of(self.part.whole, form).question(state.question)
            if form.unsigned:
                return ["1", "2"]
            answers = _answers(self.part, question, self.now)
            return list(dict.fromkeys(_keyed(question, a, bool(form.day)) for a in answers))
        subject = keypad(sample_subject(self.part.subject.pattern) or "")
        keys = {
            "number": [_NUMBER],
            "pin": [_PIN],
            "menu": [MENU[self.task]],
            "subject": ["1001", *[subject] * bool(subject)],
            "sibling": ["0"],
            "pack": ["101"],
        }
        return keys.get(state.step, ["1"])

    def _reply(self, state: State, request: Request) -> Reply:
        if request.action == "sign_in":
            return SignedIn(Caller(0, _NUMBER, _tasks(self.part.whole), self.language, ""))
        form, words = form_of(state), Words(self.part, self.language)
        site, country = self.known["site"], self.known["country"]
        place = Place(site, words("sheet_sample_site"), self.now.date(), country, "UTC", self.now)
        match request.action:
            case "open_site":
                return SiteOpen(place, self.language, "")
            case "look_up" if self.part.section:
                offer = Offer(self.part.randomisation, self.known)
                return Found(form.subject or "", offers=(offer,), place=place)
            case "look_up":
                return Found(form.subject or "")
            case "find_pack":
                return Pack(form.pack or "")
        subject = form.subject or "1".zfill(self.part.subject.digits)
        if not form.subject and self.part.subject.numbering == "per_site":
            subject = f"{site}-{subject}"
        first, *joined = ahead(self.part.whole, form)
        others = tuple(
            Skipped(each.name, each.barred) if each.barred else self._result(each, subject, None)
            for each in joined
        )
        return replace(self._result(first, subject, form.pack), others=others)

    def _result(self, prospect: Prospect, subject: str, pack: str | None) -> Result:
        """Only an open randomisation is given one of its own arms."""
        part = prospect.part
        count = part.dose(prospect.facts.known, self.now).count if part.uses_kits else 0
        kits = (pack,) if pack else tuple(KITS[n % len(KITS)] for n in range(count))
        facts = (0, subject, 47, self.known["site"], self.now, kits, False)
        if part.blinded:
            return Result(*facts, randomisation=part.randomisation)
        arm = Words(part, self.language)("sheet_sample_arm")
        if part.blinding == "open":
            arm = (prospect.available or part.open_arms)[0]
        given = OpenResult(*facts, arm=arm, randomisation=part.randomisation)
        return given if part.product(arm) else replace(given, kits=())


def _tasks(protocol: Protocol) -> tuple[Task, ...]:
    offered: dict[Task, object] = {
        "randomise": True,
        "code": True,
        "kit": protocol.has_kits and not protocol.pack_first,
        "further": protocol.later,
        "receive": protocol.supply,
        "screen": protocol.screening,
        "unblind": protocol.has_blind and protocol.unblinding.investigators,
    }
    return tuple(task for task, reason in offered.items() if reason)


def _wanted(part: Protocol, name: str) -> list[Wanted]:
    conditions = (each for joined in part.group for each in joined.conditions())
    return [table[name] for condition in conditions for table in condition if name in table]


def _pasts(part: Protocol, now: datetime) -> Iterator[dict[str, str]]:
    """Each set of the facts that the call does not ask for."""
    values: dict[str, list[str]] = {}
    for name in ("site", "country"):
        named = (v for each in _wanted(part, name) if not isinstance(each, Bounds) for v in each)
        values[name] = ["01" if name == "site" else "", *named]
    own = {each.randomisation for each in part.group}
    own |= {question.name for each in part.group for question in each.questions}
    for name in sorted(set[str]().union(*(each.named for each in part.group)) - own):
        if question := part.in_view.get(name):
            values[name] = _answers(part, question, now)
        elif name in part.parts:
            values[name] = list(part.part(name).arm_names)
    return (dict(zip(values, each, strict=True)) for each in product(*values.values()))


def _answers(part: Protocol, question: Question, now: datetime) -> list[str]:
    """In stored form: an ordinary one, and then one on each side of every limit."""
    if question.options:
        return list(question.require or question.options)
    edges = sorted(set(edge_values(question, _wanted(part, question.name))))
    wide = len(edges) > 1 and edges[-1] - edges[0] > 2
    middle = round((edges[0] + edges[-1]) / 2) if wide else _USUAL_NUMBER
    values = [Decimal(middle), *edges]
    if not question.dated:
        return list(map(plain, values))
    # Half a year on, so that a birthday's own day does not matter.
    spans = (
        value * _DAYS[question.counts] + 183 * (question.counts == "years") for value in values
    )
    times = [now - timedelta(days=float(span)) for span in spans if abs(span) < 50_000]
    days = (end for end in (question.max, question.min) if end and not isinstance(end, Decimal))
    times += [datetime.combine(day, now.timetz()) for day in days] + [now]
    if question.type == "date":
        return [each.date().isoformat() for each in times]
    return [each.isoformat(timespec="minutes") for each in times]


def _keyed(question: Question, answer: str, time_of_day: bool) -> str:
    if question.options:
        return str(question.options.index(answer) + 1)
    if question.dated:
        return datetime.fromisoformat(answer).strftime("%H%M" if time_of_day else "%d%m%Y")
    return answer.lstrip("-").replace(".", "*")

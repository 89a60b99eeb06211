"""Reading a text such as `mytrial randomise 1267821 male <40`. It never guesses."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date
from itertools import islice, permutations

from ivrs.dialogue.findings import Task
from ivrs.dialogue.typed import could_be_month_first, has_second_reading, read_texted
from ivrs.protocol import Protocol, Question
from ivrs.protocol.answers import BadAnswer, fold, read_subject, tidy

VERBS: dict[str, Task] = {
    "randomise": "randomise",
    "randomize": "randomise",
    "rnd": "randomise",
    "code": "code",
    "kit": "kit",
    "unblind": "unblind",
    "forward": "forward",
    "shipment": "receive",
    "received": "receive",
    "screen": "screen",
    "further": "further",
}
# A trial may have been named after any later verb.
_FIRST_VERBS = ("randomise", "randomize", "rnd", "code", "kit", "unblind")
_CALLED_A_SUBJECT = re.compile(r"^((subject|patient):?\n)?#?(?=\w)", re.IGNORECASE)
MOST_WORDS = 40
_LONGEST_VALUE = 6  # in words
_MOST_READINGS = 200
_ANY_ORDER_UP_TO = 4  # factors

_Reading = dict[str, str]


@dataclass(frozen=True)
class Command:
    task: Task
    subject: str | None = None
    answers: dict[str, str] = field(default_factory=dict)
    clear: bool = True  # every word was read, and in one way only
    by_kit: bool = False
    randomisation: str = ""
    doubtful: bool = False  # a word could have meant something else, so it must be read back
    either_way: bool = False  # a date could be month first


def words_of(text: str) -> list[str]:
    """Quoted words stay together, and "< 40" is one word."""
    text = re.sub(r"(>=|[<≥]) (?=\d)", r"\1", tidy(text))
    found = re.findall(r"\"([^\"]+)\"|(?<!\S)'([^']+)'(?!\S)|(\S+)", text)
    return [word for parts in found if (word := "".join(parts).rstrip(",;"))]


def verb_of(protocol: Protocol, text: str) -> tuple[Task, list[str]] | None:
    """The task and the words after it, if the text is a command for this trial."""
    words = words_of(re.sub(r"^((?:[\w-]+:? )?[a-zA-Z]+): ", r"\1 ", tidy(text)))
    if len(words) > 1 and fold(words[0]).rstrip(":") == protocol.id and fold(words[1]) in VERBS:
        words = words[1:]
    elif len(words) < 2 or (
        fold(words[0]) == protocol.id and protocol.id not in _FIRST_VERBS
    ):  # on its own, "kit" may be somebody's initials
        return None
    task = VERBS.get(fold(words[0]))
    used = {"screen": protocol.screening, "receive": protocol.has_kits, "further": protocol.later}
    if not used.get(task or "", True):
        return None  # here it may be an answer, such as "screen detected"
    return (task, words[1:]) if task else None


def read_command(protocol: Protocol, task: Task, words: Sequence[str], today: date) -> Command:
    """Only what every possible reading agrees on is kept. The rest will be asked."""
    if not words:
        return Command(task)
    if not any(_fits(protocol, " ".join(words[:end])) for end in range(1, _LONGEST_VALUE)):
        words = _CALLED_A_SUBJECT.sub("", "\n".join(words)).split("\n")
    if task == "unblind" and _names_a_kit(protocol, words):
        return Command(task, " ".join(words[1:]) or None, by_kit=True)
    if task == "receive":  # any further words may tell of a problem, which is asked about
        return Command(task, words[0], clear=len(words) == 1)
    if task == "further" and len(words) > 1 and fold(words[-1]) in protocol.parts:
        return replace(
            read_command(protocol, task, words[:-1], today), randomisation=fold(words[-1])
        )
    if task != "randomise":
        spans = (" ".join(words[:end]) for end in range(min(len(words), _LONGEST_VALUE), 1, -1))
        typed = not protocol.subject.numbering
        subject = next((s for s in spans if typed and _fits(protocol, s)), words[0])
        return Command(task, subject, clear=subject == " ".join(words))
    reader = _Reader(protocol, list(words[:MOST_WORDS]), today)
    factors = in_a_command(protocol.factor_questions)
    others = (question for question in in_a_command(protocol.questions) if question not in factors)
    readings = reader.readings([*factors, *others])
    if not readings and len(factors) <= _ANY_ORDER_UP_TO:
        readings = [each for order in permutations(factors) for each in reader.readings(order)]
    clear = bool(readings) and all(each == readings[0] for each in readings)
    readings = readings or [reading for _, reading in reader.subjects()]
    agreed = {
        name: value
        for name, value in (readings[0] if 0 < len(readings) < _MOST_READINGS else {}).items()
        if all(each.get(name) == value for each in readings)
    }
    command = Command(task, agreed.pop("subject", None), agreed, clear and len(words) <= MOST_WORDS)
    doubtful, either_way = (
        not given.isdisjoint(agreed.items()) for given in (reader.doubtful, reader.either_way)
    )
    return replace(command, doubtful=doubtful, either_way=either_way)


def in_a_command(questions: Sequence[Question]) -> list[Question]:
    """The rest are asked afterwards. With a question that may not apply, the words' order would be
    in doubt; and a time depends on the site, which is not known yet."""
    return [each for each in questions if not each.only_if and each.type != "datetime"]


def _names_a_kit(protocol: Protocol, words: Sequence[str]) -> bool:
    """Unless the trial's own subject numbers start with that word."""
    own = "kit" in protocol.subject.pattern.lower() and _fits(protocol, " ".join(words))
    return protocol.has_kits and fold(words[0]) == "kit" and not own


def _fits(protocol: Protocol, subject: str) -> str | None:
    with suppress(BadAnswer):
        return read_subject(protocol, subject)
    return None


@dataclass
class _Reader:
    protocol: Protocol
    words: list[str]
    today: date
    known: dict[tuple[tuple[str, ...], int], list[_Reading]] = field(default_factory=dict)
    doubtful: set[tuple[str, str]] = field(default_factory=set)  # of questions and answers
    either_way: set[tuple[str, str]] = field(default_factory=set)

    def subjects(self) -> Iterator[tuple[int, _Reading]]:
        if self.protocol.subject.numbering:
            yield 0, {}
            return
        for end, text in self._spans(0):
            if subject := _fits(self.protocol, text):
                yield end, {"subject": subject}

    def readings(self, questions: Sequence[Question]) -> list[_Reading]:
        """Each way to read all the words as a subject and answers to the first questions."""
        return [
            subject | rest
            for end, subject in self.subjects()
            for rest in self._rest(questions, end)
        ]

    def _rest(self, questions: Sequence[Question], start: int) -> list[_Reading]:
        if start == len(self.words):
            return [{}]
        key = (tuple(question.name for question in questions), start)
        if questions and key not in self.known:
            found = (
                {questions[0].name: value} | rest
                for end, value in self._values(questions[0], start)
                for rest in self._rest(questions[1:], end)
            )
            self.known[key] = list(islice(found, _MOST_READINGS))
        return self.known.get(key, [])

    def _values(self, question: Question, start: int) -> Iterator[tuple[int, str]]:
        for end, text in self._spans(start):
            # Free text would swallow anything, a mistyped value or a PIN included.
            if question.type != "text" or question.pattern:
                with suppress(BadAnswer):
                    value = read_texted(self.protocol, question, text, self.today)
                    if has_second_reading(self.protocol, question, text, value):
                        self.doubtful.add((question.name, value))
                    if could_be_month_first(question, text):
                        self.either_way.add((question.name, value))
                    yield end, value

    def _spans(self, start: int) -> Iterator[tuple[int, str]]:
        for end in range(start + 1, min(start + _LONGEST_VALUE, len(self.words)) + 1):
            yield end, " ".join(self.words[start:end])

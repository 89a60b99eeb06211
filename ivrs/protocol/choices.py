"""Which of a question's options a typed word means."""

import re
import unicodedata
from decimal import Decimal

from ivrs.protocol.catalogue import catalogue
from ivrs.protocol.characters import ROMAN, fold, plainly
from ivrs.protocol.definition import Protocol
from ivrs.protocol.questions import Question

_ROMAN = [numeral.lower() for numeral in ROMAN]
_COUNTED = {
    word: str(number)
    for words in (
        ["none", *_ROMAN],
        re.findall(r"\w+", "zero one two three four five six seven eight nine ten"),
        re.findall(r"\w+", "aucun un deux trois quatre cinq six sept huit neuf dix"),
        re.findall(r"\w+", "ninguno uno dos tres cuatro cinco seis siete ocho nueve diez"),
        re.findall(r"\w+", "never first second third fourth fifth"),
        re.findall(r"\w+", "nil single twins triplets"),
        re.findall(r"\w+", "never once twice"),
        re.findall(r"\w+", "nulliparous primiparous"),
    )
    for number, word in enumerate(words)
}
_UPWARD = re.compile(r"[+>≥]|\b(more|over|above|least|greater|higher|older|and up|plus|mas)\b")
_DOWNWARD = re.compile(r"[<≤]|\b(less|fewer|under|below|up to|most|lower|younger|moins|menos)\b")


def as_compared(text: str) -> str:
    return fold(plainly(text))


def names_of(protocol: Protocol, question: Question, option: str) -> set[str]:
    """In every language, as they are compared."""
    if question.type == "choice":
        choice = question.choices[question.options.index(option)]
        return {as_compared(name) for name in (choice.name, *choice.label.values())}
    phrases = [*map(catalogue, ("en", "fr", "es")), *protocol.wording.values()]
    return {as_compared(each[option]) for each in phrases if option in each}


def numbered(question: Question) -> bool:
    """Whether typed positions are safe: they are not among choices such as 0, 1 and 2."""
    return all(
        not name.isdigit() or name == str(position)
        for position, name in enumerate(question.options, 1)
    )


def options_meant(protocol: Protocol, question: Question, text: str) -> list[str]:
    """By a whole name; failing that by position, or by the start of a name."""
    typed = as_compared(text)
    names = {option: names_of(protocol, question, option) for option in question.options}
    found = [option for option in names if typed in names[option]]
    found = found or [o for o in names if typed in {name.rstrip(".!") for name in names[o]}]
    if found or not typed:
        return found
    if typed.isdigit():
        return [o for key, o in enumerate(names, 1) if typed == str(key) and numbered(question)]
    return [option for option in names if any(_begins(name, typed) for name in names[option])]


def _begins(name: str, typed: str) -> bool:
    """Part of a number is another number: "<1" does not begin "<10", nor "II" "III"."""
    if not name.startswith(typed):
        return False
    last = re.split(r"[^\w.,]", typed)[-1]
    rest = re.split(r"[^\w.,]", name[len(typed) :])[0]
    if last[-1:].isdigit():
        return not re.match(r"[.,]?[0-9]", rest)
    return not (rest and last in _ROMAN and last + rest in _ROMAN)


def options_covering(protocol: Protocol, question: Question, number: int) -> list[str]:
    """Those that the number could describe, as 3 does "1-3", "III" and "2 or more"."""
    return [
        option
        for option in question.options
        if any(_covers(name, number) for name in names_of(protocol, question, option))
    ]


def _covers(name: str, number: int) -> bool:
    name = re.sub(r"\b([ivx]+)[a-d]\b", r"\1", unicodedata.normalize("NFKC", name))  # stage IIIa
    figures = re.sub(r"[a-z]+", lambda word: _COUNTED.get(word[0], word[0]), name)
    ends = [Decimal(n.replace(",", ".")) for n in re.findall(r"[0-9]+(?:[.,][0-9]+)?", figures)]
    if not ends:
        return False
    upward, downward = (len(ends) == 1 and way.search(name) for way in (_UPWARD, _DOWNWARD))
    return bool((downward or number >= min(ends)) and (upward or number <= max(ends)))

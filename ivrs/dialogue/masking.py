"""Keeping a PIN, or a treatment, out of the log, in whatever form it was typed."""

import re
import unicodedata
from itertools import accumulate

from ivrs.protocol import Protocol
from ivrs.protocol.answers import PIN
from ivrs.protocol.characters import fold
from ivrs.protocol.gsm import for_sms
from ivrs.protocol.wording import MASK

_LONGEST_PIN = 12
_FIGURES = {
    word: str(figure)
    for words in (
        "zero one two three four five six seven eight nine",
        "cero uno dos tres cuatro cinco seis siete ocho nueve",
        "zéro un deux trois quatre cinq six sept huit neuf",
        "oh",
    )
    for figure, word in enumerate(words.split())
}
_SPELT = "|".join(_FIGURES)
_DIGIT = rf"(?:[0-9]|{_SPELT})"
_SCATTERED = re.compile(rf"{_DIGIT}(?:[\W_]*(?:(?:and|then) )?{_DIGIT}){{5,}}", re.IGNORECASE)
# A long number, whole or in groups: 73914682, 7391 4682 or 73 91 46 82.
_GROUPED = re.compile(r"[0-9]{3,}([ -][0-9]{3,})+|[0-9]{6,}|[0-9]{2,}([ -][0-9]{2}\b){2,}")
_CHINESE = str.maketrans("〇零一二三四五六七八九", "00123456789")
_PHONE_NUMBER = re.compile(r"(\+[1-9](?:[ -]?[0-9]){9,14})")
_A_DATE = re.compile(r"\b(\d\d?([-/.])\d\d?\2(19|20)\d\d|(19|20)\d\d([-/.])\d\d?\5\d\d?)\b")


def _in_digits(text: str) -> str:
    return "".join(str(unicodedata.digit(c, c)) for c in text).translate(_CHINESE)


def in_figures(text: str) -> str:
    """With digits that are circled, raised or spelt out as plain ones."""
    return re.sub(_SPELT, lambda word: _FIGURES[word[0]], _in_digits(text).lower())


def possible_pins(text: str) -> list[str]:
    """Whatever neighbouring groups of digits could make one: each whole group, and then the
    longest first. A date is not one."""
    whole, joined = list[str](), list[str]()
    for run in _SCATTERED.findall(_A_DATE.sub("date", in_figures(text))):
        groups = re.findall(f"[0-9]{{1,{_LONGEST_PIN}}}", run)
        whole += groups
        for start in range(len(groups)):
            joined += accumulate(groups[start : start + _LONGEST_PIN])
    joined.sort(key=len, reverse=True)
    return list(dict.fromkeys(filter(PIN.fullmatch, whole + joined)))


def hide_digits(text: str) -> str:
    """Any six digits with only punctuation between them, even circled, raised or spelt out."""
    plain = _in_digits(text)
    hidden = _SCATTERED.sub(MASK, plain)
    return text if hidden == plain else hidden


def hide_long_numbers(text: str) -> str:
    """For words that have all been understood, among which short numbers are answers."""
    return _GROUPED.sub(MASK, text)


def hide_numbers(text: str) -> str:
    """For a reply, which may repeat a PIN that was typed in the wrong place. A phone number,
    after its +, is not one."""
    parts = _PHONE_NUMBER.split(text)
    return "".join(part if n % 2 else hide_digits(part) for n, part in enumerate(parts))


def names_an_arm(protocol: Protocol, text: str) -> bool:
    """Of a blinded randomisation. A short name, such as "A", counts only as a word."""
    blinded = [part for part in protocol.parts.values() if part.blinded]
    names = {name for part in blinded for name in (*part.arm_names, *part.products)}
    names.update(label for part in blinded for arm in part.arms for label in arm.label.values())
    said, wanted = fold(text), (fold(for_sms(name)) for name in names)
    return any(
        name in said if len(name) > 3 else re.search(rf"(?<!\w){re.escape(name)}(?!\w)", said)
        for name in wanted
    )

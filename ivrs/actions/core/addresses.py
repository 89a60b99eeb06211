"""Whether two addresses reach the same person, however each is written."""

import re
import unicodedata
from contextlib import suppress
from functools import lru_cache
from typing import Protocol

import phonenumbers
from phonenumbers import PhoneNumberFormat, parse

from ivrs.protocol.definition import international
from ivrs.protocol.lines import country_of

# Mobiles in Argentina, Mexico and Brazil are written with or without a further digit.
_OPTIONAL_DIGIT = (
    (re.compile(r"(\+54)9?([1-3][0-9]{9})"), "9"),
    (re.compile(r"(\+52)1?([0-9]{10})"), "1"),
    (re.compile(r"(\+55[1-9]{2})9?([6-9][0-9]{7})"), "9"),
)
_REMEMBERED = 8192  # an emergency compares each designated person with the whole team


class Reachable(Protocol):
    @property
    def email(self) -> str: ...
    @property
    def mobile(self) -> str: ...
    @property
    def fax(self) -> str: ...


def share_an_address(one: Reachable, other: Reachable, *, faxes: bool = True) -> bool:
    """Without `faxes`, a fax that both give as their fax does not count: a ward shares one."""
    if one.email and other.email and _mailbox(one.email) == _mailbox(other.email):
        return True
    pairs = [(one.mobile, other.mobile), (one.mobile, other.fax), (one.fax, other.mobile)]
    pairs += [(one.fax, other.fax)] if faxes else []
    return any(a and b and _number(a) == _number(b) for a, b in pairs) or any(
        _forwards(a.email, number)
        for a, b in ((one, other), (other, one))
        for number in (b.mobile, b.fax)
    )


@lru_cache(_REMEMBERED)
def _mailbox(email: str) -> tuple[str, str]:
    name, _, domain = unicodedata.normalize("NFKC", email).strip().casefold().rpartition("@")
    name, domain = name.partition("+")[0] or name, domain.rstrip(".")
    if domain in ("gmail.com", "googlemail.com"):
        return name.replace(".", ""), "gmail.com"
    return name, domain


@lru_cache(_REMEMBERED)
def _number(given: str) -> str:
    if not re.fullmatch(r"\+[0-9]+", given):  # parsing is slow, and a stored number needs none
        try:
            given = international(re.sub("^00", "+", given.strip()))
        except ValueError:
            return given
    return _with_and_without(given)[0]


def _with_and_without(number: str) -> tuple[str, ...]:
    for pattern, digit in _OPTIONAL_DIGIT:
        if found := pattern.fullmatch(number):
            return found[1] + found[2], found[1] + digit + found[2]
    return (number,)


@lru_cache(_REMEMBERED)
def spellings(number: str, dialled: str = "") -> frozenset[str]:
    """Each way in which the phone that a network gives as `number` could be registered.

    A SIP trunk may drop the plus, or give a number as it is dialled in the country of its line.
    """
    digits = re.fullmatch(r"(?:sips?:|tel:)?(\+?[0-9]{6,17})(?:[@;].*)?", number)
    if digits is None:
        return frozenset({number})
    given = digits[1]
    region = None if given[0] == "+" else country_of(dialled) or None
    found = {given}
    for form, country in ((given, region), ("+" + given.removeprefix("00").lstrip("+"), None)):
        with suppress(phonenumbers.NumberParseException):
            found.add(phonenumbers.format_number(parse(form, country), PhoneNumberFormat.E164))
    return frozenset({number}.union(*map(_with_and_without, found)))


def _forwards(email: str, number: str) -> bool:
    """Carriers and fax services pass on email that is sent to <number>@ their domain."""
    if not (email and number and _mailbox(email)[0][-1:].isdecimal()):
        return False
    digits = re.sub(r"[+.-]", "", _mailbox(email)[0]).lstrip("0")
    for form in (each for each in _with_and_without(_number(number)) if each.endswith(digits)):
        with suppress(phonenumbers.NumberParseException):
            if digits in (form[1:], form.removeprefix(f"+{parse(form).country_code}").lstrip("0")):
                return True
    return False

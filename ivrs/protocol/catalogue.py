"""The gettext catalogues in locale/: every phrase that a caller hears or is sent."""

import re
from collections.abc import Mapping
from functools import cache
from importlib.resources import files
from typing import TypeVar

from babel.messages.pofile import read_po

from ivrs.errors import Refusal

_PLACEHOLDER = re.compile(r"\{(\w+)\}")
_Error = TypeVar("_Error", bound=Refusal)


@cache
def catalogue(language: str) -> dict[str, str]:
    """Phrases by key; empty for a language that is not shipped."""
    resource = files(__package__) / "locale" / f"{language.partition('-')[0]}.po"
    if not resource.is_file():
        return {}
    with resource.open("rb") as file:
        return {str(m.id): str(m.string) for m in read_po(file) if m.id and m.string}


def placeholders(phrase: str) -> set[str]:
    return set(_PLACEHOLDER.findall(phrase))


def fill(phrase: str, values: Mapping[str, object]) -> str:
    """One pass, so braces inside a value stay text."""
    return _PLACEHOLDER.sub(lambda found: str(values[found[1]]), phrase)


def refusal(kind: type[_Error], code: str, field: str = "", /, **values: str) -> _Error:
    """An error in English that a phone or a text can also say in the caller's language."""
    english = catalogue("en")
    message = fill(english.get(f"{code}_sms", english[code]), values)
    return kind(message, code=code, field=field, values=values)

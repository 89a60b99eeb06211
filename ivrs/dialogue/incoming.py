"""A text, read once: what it says without its additions, and whether it is a command or a PIN."""

import re
from dataclasses import dataclass

from ivrs.dialogue.additions import Bare, bare
from ivrs.dialogue.command import verb_of
from ivrs.dialogue.findings import Task
from ivrs.protocol import Protocol
from ivrs.protocol.answers import PIN, fold

CALLED_A_PIN = r"(my |mon |mi )?(pin|nip|code secret)( is| est| es)?"
_AROUND_A_PIN = re.compile(rf"^((ok|yes)\W+)?({CALLED_A_PIN})?|\W+ok$|[ .,:#=-]")


@dataclass(frozen=True, repr=False)
class Incoming:
    """All but the body come from its likely form."""

    body: str
    plain: Bare
    verb: tuple[Task, list[str]] | None
    keyword: str
    pin: str

    @property
    def needs_answer(self) -> bool:
        """A command or a PIN is answered however many texts its sender has wasted."""
        return bool(self.verb or self.pin)


def read(protocol: Protocol, body: str, sender: str = "", usual: str = "") -> Incoming:
    """`sender` is their registered name. `usual` is the signature of their earlier texts."""
    plain = bare(protocol, body, sender, usual)
    keyword = keyword_in(protocol, plain.likely)
    return Incoming(body, plain, verb_of(protocol, plain.likely), keyword, pin_in(keyword))


def keyword_in(protocol: Protocol, plain: str) -> str:
    return fold(plain).removeprefix(f"{protocol.id} ").rstrip(".!")


def pin_in(keyword: str) -> str:
    digits = _AROUND_A_PIN.sub("", keyword)
    return digits if PIN.fullmatch(digits) else ""

"""What phones and habit add to a text: a signature, a closing stop, a smile, or a reaction."""

import re
from dataclasses import dataclass

from ivrs.dialogue.signatures import FAREWELL, MARK, Certainty, certainty
from ivrs.protocol import Protocol
from ivrs.protocol.characters import plainly
from ivrs.protocol.choices import as_compared, names_of

_MID_LINE = re.compile(r" (?=[-~]+ ?[^\W\d_]|sent from |thank|merci|gracias)", re.IGNORECASE)
_MOST_LINES, _LONGEST_LINE, _LONG_QUOTATION = 6, 80, 8
# Smiles, thumbs up, hearts, folded hands and skin tones. A frown or a cross may mean something.
_FRIENDLY = "\U0001f600-\U0001f60e\U0001f642\U0001f64f\U0001f44c\U0001f44d\U0001f3fb-\U0001f3ff❤☺"
_CLOSING = re.compile(f"(?:[ .!,;。।۔…{_FRIENDLY}]|:-?\\))+$")
_INITIALS = re.compile(r"(?<![^\W\d_])[^\W\d_]\. ?[^\W\d_]$")
_QUOTING = re.compile(r"([^0-9\"«„]{1,40}) ?[\"«„](.+)[\"»]\W*")
_REACTS = re.compile(
    r"(liked|loved|disliked|laughed at|emphasi[sz]ed|questioned|reacted|removed an?|\W+ to"
    r"|a (aime|adore|ajoute|reagi|ri|souligne)|le (gusto|encanto|gusta|encanta)|reacciono"
    r"|curtiu|amou|gefallt|mi piace)\b"
)
_PICTURED = re.compile(r"(liked|loved|disliked|laughed at|emphasi[sz]ed|questioned) an? \w+")


@dataclass(frozen=True)
class Bare:
    """A text on one line, in plain characters, with more and more taken off its end."""

    free: str  # only the usual signature, or a sure one that is marked and on lines of its own
    sure: str
    likely: str
    signature: str  # all that `likely` lacks, from the space or line break before it


def is_reaction(text: str, *, free: bool = False) -> bool:
    """A tap on an earlier text, as it reaches a plain phone; or nothing but emoji or a picture.
    In another language it is known by its long quotation, which `free` text may have too."""
    plain = plainly(text)
    if found := _QUOTING.fullmatch(plain):
        long = not free and '"' not in found[2] and found[2].count(" ") >= _LONG_QUOTATION
        return long or bool(_REACTS.match(as_compared(found[1])))
    return not re.search(r"[\w!-~]", plain) or bool(_PICTURED.fullmatch(as_compared(plain)))


def bare(protocol: Protocol, text: str, sender: str = "", usual: str = "") -> Bare:
    """`sender` is their registered name. `usual` is a signature that their earlier texts had."""
    lines = [line for line in map(plainly, text.splitlines()) if line]
    known = bool(usual) and (signed := _unstopped("\n".join(lines))).endswith(usual)
    lines = signed.removesuffix(usual).split("\n") if known else lines
    starts = range(max(1, len(lines) - _MOST_LINES), len(lines))
    answers = _option_names(protocol) if starts or _MID_LINE.search(" ".join(lines)) else set()

    def level(closing: list[str]) -> Certainty:
        return certainty([_unstopped(line) for line in closing], answers, sender)

    levels = {start: level(lines[start:]) for start in starts}

    def cut(least: Certainty, *, marked: bool = False) -> int:
        fitting = (start for start in starts if levels[start] >= least)
        return next((s for s in fitting if not marked or _is_marked(lines[s])), len(lines))

    def end(least: Certainty) -> int:
        kept = " ".join(lines[: cut(least)])
        dashes = _MID_LINE.finditer(kept, len(kept) - _LONGEST_LINE)
        return next((at.start() for at in dashes if level([kept[at.end() :]]) >= least), len(kept))

    whole, likely = " ".join(lines), end(Certainty.LIKELY)
    return Bare(
        _unstopped(" ".join(lines[: cut(Certainty.SURE, marked=True)])),
        _unstopped(whole[: end(Certainty.SURE)]),
        _unstopped(whole[:likely]),
        usual if known else _unstopped("\n".join(lines))[likely:],
    )


def _is_marked(line: str) -> bool:
    footer = re.match(r"sent |get |envoy|enviado ", line, re.IGNORECASE)
    return bool(footer or re.match(MARK, line) or FAREWELL.match(line))


def _unstopped(text: str) -> str:
    """The last stop of "J.S." stays."""
    cut = text[:-_LONGEST_LINE] + _CLOSING.sub("", text[-_LONGEST_LINE:])
    return cut + "." if _INITIALS.search(cut) and text.startswith(f"{cut}.") else cut or text


def _option_names(protocol: Protocol) -> set[str]:
    asked = [(part, q) for part in protocol.parts.values() for q in part.in_view.values()]
    names = {name for part, q in asked for o in q.options for name in names_of(part, q, o)}
    return names | (set(protocol.parts) if protocol.randomisations else set())

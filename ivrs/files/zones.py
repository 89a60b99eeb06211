"""The time zone that a heading names in its brackets."""

import re
from datetime import UTC, timedelta, timezone, tzinfo
from functools import cache
from typing import Literal
from zoneinfo import ZoneInfo, available_timezones

from ivrs.files.cells import BadCell

Zone = tzinfo | Literal["local"]

_NAME = re.compile(r"[a-z]+(?:/[a-z][-+\w]*)+")
_OFFSET = re.compile(
    r"(?:\b(?:utc|gmt)|^) ?([-+]) ?([01]?\d)(?::?([0-5]\d))?(?: ?h\w*)?(?![.,:]?\w)"
)
_UTC = re.compile(r"\b(?:utc|gmt|z|zulu|(?:coordinated )?universal time|greenwich mean time)\b")
_LOCAL = re.compile(r"\b(?:locale?|ortszeit|(?:site|hospital|centre|center)(?:'s)? time|^site$)\b")
_ABBREVIATION = re.compile(r"\b(?!IRT|CRT|RCT|ITT)[A-Z]{1,4}T\b")
_VAGUE = re.compile(
    r"\b(?:[ecmp][sd]t|[bij]st|[cew]es?t|a[ecw][sd]t|msk|mes?z|eastern|central|mountain|pacific)\b"
    r"|\b(?!and |date |24|12|hour |hr |h |clock |of |with |start |call )\w+ time\b|^ ?[-+] ?\d"
)


@cache
def _names() -> dict[str, str]:
    return {name.lower(): name for name in available_timezones() if "/" in name}


def _has_place(words: str) -> bool:
    """Such as London or Europe."""
    places = {part for name in _names() for part in name.split("/") if len(part) > 3}
    places -= {"center", "general", "north", "south", "east", "west"}
    return any(re.search(rf"\b{re.escape(each.replace('_', ' '))}\b", words) for each in places)


def zone_named(note: str) -> Zone | None:
    """Raises BadCell if it seems to name one, and which is not certain."""
    rest, zones = re.sub("[−–—]", "-", note.lower()), set[Zone]()
    for name in _NAME.findall(rest):
        if name in _names():
            zones.add(ZoneInfo(_names()[name]))
            rest = rest.replace(name, "")
    if found := _OFFSET.search(rest):
        east = timedelta(hours=int(found[2]), minutes=int(found[3] or 0))
        zones.add(timezone(east if found[1] == "+" else -east))
    elif _UTC.search(rest):
        zones.add(UTC)
    if _LOCAL.search(rest):
        zones.add("local")
    rest = _LOCAL.sub("", _UTC.sub("", _OFFSET.sub("", rest))).strip()
    letters = set(_ABBREVIATION.findall(note)) - {"GMT"}
    vague = letters or _VAGUE.search(rest) or (rest and _has_place(rest))
    # Any zone but UTC settles the other words, as in "CET, UTC+1". But "GMT/BST" is not UTC.
    if len(zones) > 1 or (vague and zones <= {UTC}):
        raise BadCell(
            "names a time zone that has no one meaning. In its brackets put UTC, local, an offset "
            "such as UTC-5, or a name such as America/New_York"
        )
    return next(iter(zones), None)

"""Keeping a text message in the GSM-7 alphabet, where 160 characters fit a segment, not 70."""

import unicodedata

BASIC = frozenset(
    "@£$¥èéùìòÇ\nØø\rÅåΔ_ΦΓΛΩΠΨΣΘΞÆæßÉ !\"#¤%&'()*+,-./0123456789:;<=>?"
    "¡ABCDEFGHIJKLMNOPQRSTUVWXYZÄÖÑÜ§¿abcdefghijklmnopqrstuvwxyzäöñüà"
)
EXTENDED = frozenset("^{}\\[~]|€")  # each takes two places

_LOOK_ALIKES = str.maketrans(
    dict(zip("‘’“”«»–—×", '\'\'""""--x', strict=True))
    | {"≥": ">=", "≤": "<=", "œ": "oe", "Œ": "OE"}
)


def for_sms(text: str) -> str:
    """Drop the accents that GSM-7 lacks. Text in another script is left just as it is."""
    if BASIC.issuperset(text):
        return text
    plain = "".join(map(_nearest, text.translate(_LOOK_ALIKES)))
    return plain if set(plain) <= BASIC | EXTENDED else text


def _nearest(character: str) -> str:
    if character in BASIC:
        return character
    if character.isspace():
        return " "
    # Canonical forms only: the compatibility ones would turn 10² into 102.
    parts = unicodedata.normalize("NFD", character)
    return parts[0] if parts[0].isalpha() else character

"""Bringing what was typed into one form, so that it can be compared."""

import re
import unicodedata

# Curly quotes, dashes and full-width ASCII. NFKC would go further, and turn 6² into 62.
_PLAIN = str.maketrans("‘’“”–—", "''\"\"--") | {c + 0xFEE0: c for c in range(0x21, 0x7F)}
_KEYPAD = str.maketrans("ABCDEFGHIJKLMNOPQRSTUVWXYZ", "22233344455566677778889999")
# Minus signs and hyphens; the Arabic decimal point, thousands mark and comma; the Chinese comma.
_SIGNS = str.maketrans("\u2212\u2010\u2011\u2012\u066b\u066c\u060c\u3001", "----.,, ")
# These count as printable, and show nothing: fillers, variation selectors and the keycap's frame.
_UNSEEN = re.compile(
    "[\u034f\u115f\u1160\u17b4\u17b5\u180b-\u180f\u20e3\u2800\u3164\ufe00-\ufe0f\uffa0"
    "\U000e0100-\U000e01ef]"
)
ROMAN = ("I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX", "X", "XI", "XII", "XIII")


def tidy(text: str) -> str:
    """Single spaces and straight quotes, and nothing invisible."""
    text = " ".join(unicodedata.normalize("NFC", text).translate(_PLAIN).split())
    return text if text.isprintable() else "".join(filter(str.isprintable, text)).strip()


def plainly(text: str) -> str:
    """Tidy, with the digits and signs of any script as ASCII. It is for answers, not for names."""
    text = tidy(text)
    if text.isascii():
        return " ".join(text.split())
    signed = _UNSEEN.sub("", text).translate(_SIGNS)
    return tidy("".join(str(unicodedata.decimal(c, c)) for c in signed))


def fold(text: str) -> str:
    """For comparing words regardless of case, accents and enclosing quotes."""
    letters = unicodedata.normalize("NFD", tidy(text).strip("'\" ").casefold())
    return "".join(c for c in letters if not unicodedata.combining(c))


def keypad(identifier: str) -> str:
    """The keys that spell an identifier on a phone: "AB-12" is 2212."""
    return re.sub(r"[^0-9]", "", identifier.upper().translate(_KEYPAD))

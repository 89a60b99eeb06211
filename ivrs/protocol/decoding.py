"""Bytes to text, for every file that people give us."""

import codecs
import re

from ivrs.errors import Refusal

_REMEDY = 'Save it as UTF-8 (in Excel, "CSV UTF-8") and try again.'
# UTF-32's mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# Nearly any bytes decode as Windows-1252. These are what it makes of other encodings: UTF-8 with
# a stray byte, another alphabet, and the accents of Central European, Mac and DOS files.
_GARBLED = re.compile(
    r"Ã[\xa0-\xbf]|â€|[^\0-\x7f\xa0«»‘’“”–—…]{4}|[a-z][ŽŠŸƒ‚‡ˆ‰]"
    r"|[A-Za-z][ŽŸ³¹¿¤¢‚„†™˜›][a-z]|ƒ[^ -~]"
    # Two Japanese characters in a row: in Shift JIS each begins with one of these signs.
    r"|(?![–—][“‘])([‚ƒˆ‰Š‹ŒŽ‘’“”•–—˜][@-~\x80-\uffff]){2}(?<![“‘][A-Za-z][”’][A-Za-z])"
)


def decode(data: bytes) -> str:
    """Read UTF-8 or UTF-16, with or without a byte-order mark, or else Windows-1252."""
    for encoding in _candidates(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if encoding == "cp1252" and "\0" not in text and (garbled := _GARBLED.search(text)):
            line = len(re.findall(r"\r\n?|\n", text[: garbled.start()])) + 1
            raise Refusal(f"Line {line} has letters in an unknown or mixed encoding. {_REMEDY}")
        if "\0" not in text:
            return text
    raise Refusal(f"The file is not text in a known encoding. {_REMEDY}")


def is_guessed(data: bytes) -> bool:
    """Whether `decode` takes it for Windows-1252, which the bytes cannot show to be right."""
    try:
        data.decode()
    except UnicodeDecodeError:
        return "cp1252" in _candidates(data)
    return False


def _candidates(data: bytes) -> list[str]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return [encoding]
    start = data[:1000]
    if b"\0" in start and start.count(0) * 8 > len(start):
        return ["utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"]
    return ["utf-8", "cp1252"]

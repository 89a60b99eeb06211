"""What a spreadsheet shows for a cell, where its format adds something to the stored value."""

import re
from datetime import date, datetime, time

from ivrs.files.cells import ExcelDate, ExcelNumber

UNCALCULATED = "#UNCALCULATED!"
UNSHOWABLE = "#UNSHOWABLE!"

# Excel keeps 15 digits, and writes zeros in place of the rest.
_EXACT_BELOW = 10**15
_TOKEN = re.compile(r'"[^"]*"|\[[^\]]*\]|[\\_*].|General|E[-+]|.', re.DOTALL | re.IGNORECASE)
_CONDITION = re.compile(r"\[([<=>]+) ?(-?\d+\.?\d*)\]")
_DIGITS = ("0", "#", "?")


def shown(value: object, form: str = "") -> str:
    if value is None or isinstance(value, str):
        text = (value or "").replace("_x000D_", "")
        return _text(text, form) if text and "@" in form and form != "@" else text
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, datetime) and value.time() == time():
        value = value.date()
    if isinstance(value, date | time):
        return ExcelDate(value.isoformat())
    if not isinstance(value, int | float):
        return ExcelDate(value)
    stored = as_stored(value)
    text = stored if form in ("", "General") else _number(value, stored, form)
    return ExcelNumber.of(text, stored)


def as_stored(value: float) -> str:
    if abs(value) >= _EXACT_BELOW:
        return f"{value:.14E}"
    return str(value if value != int(value) else int(value))


def _sections(form: str) -> list[list[str]]:
    """For positive numbers, negative ones, zero and text, bar colours and padding."""
    sections: list[list[str]] = [[]]
    for token in _TOKEN.findall(form):
        if token == ";":
            sections.append([])
        elif sign := re.match(r"\[\$([^-\]]+)", token):  # a currency's, which can be any text
            sections[-1].append(f'"{sign[1]}"')
        elif token[0] not in "_*[" or token[1:2] in ("<", ">", "="):
            sections[-1].append(token)
    return sections


def _literal(token: str) -> str:
    return token[1:-1] if token[0] == '"' else token.removeprefix("\\")


def _text(text: str, form: str) -> str:
    return "".join(text if each == "@" else _literal(each) for each in _sections(form)[-1])


def _section_for(value: float, sections: list[list[str]]) -> list[str] | None:
    """A section may begin with a condition, as in [<100]."""
    if not any(token[0] == "[" for section in sections for token in section):
        return sections[2] if value == 0 and len(sections) > 2 else sections[0]
    for section in sections:
        found = [_CONDITION.fullmatch(token) for token in section if token[0] == "["]
        signs = ("<", "=", ">")
        if all(
            c and signs[1 + (value > float(c[2])) - (value < float(c[2]))] in c[1] for c in found
        ):
            return [token for token in section if token[0] != "["]
    return None


def _number(value: float, stored: str, form: str) -> str:
    """A format such as "K"0000 shows 12 as K0012, and that is what is printed on the kit.
    Rounding and grouped thousands are left out, since they hide or add nothing that is meant."""
    if (tokens := _section_for(value, _sections(form))) is None:
        return UNSHOWABLE
    places = [at for at, token in enumerate(tokens) if token.lower() in (*_DIGITS, "general")]
    if "%" in tokens:
        return f"{value * 100:.12g}%"
    if not places:
        words = "".join(map(_literal, tokens)).strip()
        return words if any(map(str.isalpha, words)) and "@" not in tokens else stored
    before, after = tokens[: places[0]], tokens[places[-1] + 1 :]
    figures = tokens[places[0] : places[-1] + 1]
    body = stored
    if stored.isdigit() and all(
        each.upper() not in (".", ",", "/", "E+", "E-") for each in figures
    ):
        body = _spread(stored, figures) if figures[0] in _DIGITS else stored
    elif "." in stored and (zeros := re.fullmatch(r"#*(0+)\.(0+)", "".join(figures))):
        whole, part = stored.split(".")  # subject 01.010 is not 1.01
        body = f"{whole.zfill(len(zeros[1]))}.{part.ljust(len(zeros[2]), '0')}"
    return "".join([*map(_literal, before), body, *map(_literal, after)]).strip()


def _spread(digits: str, figures: list[str]) -> str:
    """From the right, as in 00-000. The first place takes all that are left."""
    left, written = digits, ""
    for token in reversed(figures):
        if token in _DIGITS:
            written, left = (left[-1:] or "0" * (token == "0")) + written, left[:-1]
        else:
            written = _literal(token) + written
    return left + written

"""What one cell may hold. Each parser turns its spellings into one plain text, or says why not."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Literal

from ivrs.protocol.answers import fold, tidy
from ivrs.protocol.measures import plain

Parser = Callable[[str], str]
DateOrder = Literal["day-first", "month-first"]

AS_TEXT = "Format the column as Text, then enter it again from its source"
_MISSING = {"na", "n/a", "nan", "null", "none", "-", "–", "—", "."}
_YES_NO = {
    **dict.fromkeys(
        ("yes", "y", "true", "t", "1", "1.0", "oui", "vrai", "si", "ja", "wahr"), "yes"
    ),
    **dict.fromkeys(("no", "n", "false", "f", "0", "0.0", "non", "faux", "nein", "falsch"), "no"),
}
_EXPONENT = re.compile(r"\+?\d([.,]\d+)?E\+\d+", re.IGNORECASE)
_MONTH = "(Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)"
_TURNED_TO_DATE = re.compile(rf"\d\d?-{_MONTH}(-\d\d)?|{_MONTH}-\d\d")
# By decimal mark. Spaces and apostrophes group thousands beside either.
_NUMBERS = {
    mark: re.compile(
        rf"[-+]?(?=[{mark}]?\d)([1-9]\d{{0,2}}([{other} ']\d{{3}}){{1,5}}|\d{{0,18}})"
        rf"([{mark}]\d{{0,25}})?([eE][-+]?\d\d?)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}


class BadCell(ValueError):
    """The message completes a sentence about the value: its fault, then the remedy."""


class ExcelNumber(str):
    """A cell that a workbook stores as a number, so its point is a decimal point. The text is
    what its format shows."""

    _stored = ""

    @classmethod
    def of(cls, shown: str, stored: str) -> "ExcelNumber":
        cell = cls(shown)
        if shown != stored:
            cell._stored = stored
        return cell

    @property
    def stored(self) -> str:
        return self._stored or str(self)


class ExcelDate(str):
    """A cell that a workbook stores as a date, in ISO form."""


@dataclass(frozen=True)
class Evidence:
    """What can settle how a column's numbers or dates are meant."""

    cells: Sequence[str]
    semicolons: bool = False
    date_order: DateOrder | None = None
    note: str = ""  # what its heading has in brackets


@dataclass(frozen=True)
class ByColumn:
    """A parser that must see the whole column before it reads a cell. It raises BadCell then if
    it cannot do as the heading says."""

    prepare: Callable[[Evidence], Parser]


def wrapped(parse: Parser | ByColumn, wrap: Callable[[Parser], Parser]) -> Parser | ByColumn:
    """A parser of either kind, with `wrap` around it."""
    if isinstance(parse, ByColumn):
        return ByColumn(lambda evidence: wrap(parse.prepare(evidence)))
    return wrap(parse)


def is_missing(cell: str) -> bool:
    """How R, Stata and people write "no value". Never asked of names: NA is also Namibia."""
    return cell.casefold() in _MISSING


def text(cell: str) -> str:
    return " ".join(cell.split())


def check_undamaged(cell: str) -> None:
    if _EXPONENT.fullmatch(cell):
        raise BadCell(f"has lost digits, because Excel took it for a number. {AS_TEXT}")
    if isinstance(cell, ExcelDate) or _TURNED_TO_DATE.fullmatch(cell):
        raise BadCell(f"was turned into a date by Excel. {AS_TEXT}")


def identifier(cell: str) -> str:
    """Text, whatever it looks like: 01 stays 01."""
    check_undamaged(cell)
    if "\n" in cell:
        raise BadCell("runs over several lines. Keep one value, and look for a stray quote mark")
    if re.fullmatch(r"\d+\.0", cell):
        raise BadCell(f"was saved as a decimal number, and may have lost leading zeros. {AS_TEXT}")
    return tidy(cell)


def yes_no(cell: str) -> str:
    if answer := _YES_NO.get(fold(cell)):
        return answer
    raise BadCell("is neither yes nor no. Write yes or no")


def one_of(options: Iterable[str], synonyms: Iterable[tuple[str, str]] = ()) -> Parser:
    """One of `options`, in any letter case. Never the nearest one."""
    options = tuple(options)
    meanings: dict[str, set[str]] = {}
    for spelling, option in [*zip(options, options, strict=True), *synonyms]:
        meanings.setdefault(fold(spelling), set()).add(option)

    def parse(cell: str) -> str:
        if cell in options:
            return str(cell)
        found = meanings.get(fold(cell), set())
        if not found and isinstance(cell, ExcelNumber):  # the choice 5, shown as "5 mg"
            found = meanings.get(cell.stored, set())
        if len(found) != 1:
            more = " and others" if len(options) > 12 else ""
            raise BadCell(f"is not known. Use one of: {', '.join(options[:12])}{more}")
        return next(iter(found))

    return parse


def _readings(cell: str) -> dict[str, Decimal]:
    """The cell's value under each decimal mark that makes sense of it."""
    digits = text(cell).replace("−", "-").replace("’", "'")
    return {
        mark: Decimal(re.sub(rf"[^-+\deE{mark}]", "", digits).replace(",", "."))
        for mark, form in _NUMBERS.items()
        if form.fullmatch(digits)
    }


def _numbers(evidence: Evidence) -> Parser:
    typed = {cell for cell in evidence.cells if not isinstance(cell, ExcelNumber)}
    marks = {next(iter(found)) for found in map(_readings, typed) if len(found) == 1}
    if not marks and not evidence.semicolons and not any("," in cell for cell in typed):
        marks = {"."}

    def parse(cell: str) -> str:
        if is_missing(cell):
            return ""
        if isinstance(cell, ExcelNumber) and cell.endswith("%"):
            raise BadCell("is a percentage, which is stored as a fraction. Type it without the %")
        found = _readings(cell.stored if isinstance(cell, ExcelNumber) else cell)
        if isinstance(cell, ExcelNumber) and "." in found:
            return plain(found["."])
        if not found:
            raise BadCell("is not a number. Write digits only, such as 72 or 72.5")
        if len(set(found.values())) == 1:
            return plain(next(iter(found.values())))
        if len(marks) == 1:
            return plain(found[next(iter(marks))])
        low, high = sorted(found.values())
        raise BadCell(
            f"could be {plain(low)} or {plain(high)}. Write {plain(high)}, or else {low:.4f}"
        )

    return parse


def _whole_numbers(evidence: Evidence) -> Parser:
    read = _numbers(evidence)

    def parse(cell: str) -> str:
        value = read(cell)
        if not re.fullmatch(r"\d{0,9}", value):
            raise BadCell("is not a whole number from 0 to 999999999. Correct it")
        return value

    return parse


def measured(numbers: ByColumn, other_unit: Callable[[str], bool], unit: str) -> ByColumn:
    """Nothing is converted, so a heading or a cell's format must not name another unit."""
    remedy = f"is in another unit than the trial's, which is {unit}. Convert the values"

    def prepare(evidence: Evidence) -> Parser:
        if other_unit(evidence.note):
            raise BadCell(f"{remedy}, and correct the heading")
        read = numbers.prepare(evidence)

        def parse(cell: str) -> str:
            if isinstance(cell, ExcelNumber) and other_unit(cell):
                raise BadCell(remedy)
            return read(cell)

        return parse

    return ByColumn(prepare)


number = ByColumn(_numbers)
whole_number = ByColumn(_whole_numbers)

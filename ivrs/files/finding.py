"""Finding the table in a file: its delimiter or its sheets, and its header."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, islice, zip_longest

from ivrs.errors import Problems, Refusal
from ivrs.files import delimited, limits, workbooks
from ivrs.files.delimited import Record
from ivrs.files.headers import Column, Header, match_header, unused

_INVISIBLE = re.compile(r"[\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]")


@dataclass(frozen=True)
class Reading:
    source: str  # a sheet's name, or a delimiter
    header: Header
    records: Iterator[Record]


class _RowOfSheet(int):
    """The number of a row where several sheets are read. It sorts after those of earlier sheets."""

    name = ""

    def __str__(self) -> str:
        return self.name

    def __format__(self, _: str) -> str:
        return self.name


def find_tables(
    data: bytes, columns: Sequence[Column], remedy: str = ""
) -> tuple[list[Reading], list[tuple[str, str]]]:
    """What to read, all with the same columns; and each other filled sheet, with why it is not."""
    workbook = workbooks.is_workbook(data)
    sources = (
        workbooks.every_sheet(data)
        if workbook
        else [(delimiter, True, records) for delimiter, records in delimited.readings(data)]
    )
    readings, failures, tops, filled = [], [], [], {}
    for source, visible, records in sources:
        try:
            rest = _filled(records)
            if not (top := list(islice(rest, 2))):
                continue
            filled[source] = "has other columns" if visible else "is hidden"
            tops += [top] * visible
            if visible and (reading := _find_header(source, chain(top, rest), columns)):
                readings.append(reading)
        except Refusal as failure:
            if workbook and visible:
                raise
            failures.append(failure)  # perhaps only because this is the wrong delimiter
    if not readings:
        raise next(iter(failures), _no_header(tops, columns, remedy))
    whole = [reading for reading in readings if not reading.header.missing(columns)]
    aside = {column.name for column in columns if column.aside}

    def held(reading: Reading) -> set[str]:
        return reading.header.places.keys() - aside

    best = max(whole or readings, key=lambda r: (len(held(r)), len(r.header.headings)))
    # A cover sheet can have a word or two that pass for headings.
    chosen = [r for r in whole if workbook and 2 * len(held(r)) > len(held(best))] or [best]
    for reading in chosen:
        if problems := list(reading.header.problems(columns, remedy)):
            raise Problems(problems)
        if reading.header.places.keys() != best.header.places.keys():
            raise _rivals(chosen)
        del filled[reading.source]
    if len(chosen) > 1:
        chosen = [Reading(r.source, r.header, _named(r, at)) for at, r in enumerate(chosen)]
    return chosen, list(filled.items()) if workbook else []


def require_apart(
    readings: Sequence[Reading], bodies: Sequence[Sequence[Mapping[str, str]]], names: Sequence[str]
) -> None:
    """A sheet may be a copy of another, or hold what is out of date. They are parts of one table
    only if one of these columns, such as the site, has no value in two of them."""
    for name in names:
        values = [{row.get(name) for row in body} for body in bodies]
        if sum(map(len, values)) == len(set().union(*values)):
            return
    raise _rivals(readings)


def sheet_names(readings: Sequence[Reading]) -> str:
    return " and ".join(f'"{reading.source}"' for reading in readings)


def _rivals(readings: Sequence[Reading]) -> Refusal:
    return Refusal(
        f"The sheets {sheet_names(readings)} each have these columns. Put the rows that you "
        "mean on one sheet, and remove the rest."
    )


def _named(reading: Reading, place: int) -> Iterator[Record]:
    for number, written in reading.records:
        row = _RowOfSheet(place * 2 * limits.MAX_SHEET_ROWS + number)
        row.name = f'{number} of "{reading.source}"'
        yield row, written


def _no_header(tops: Sequence[list[Record]], columns: Sequence[Column], remedy: str) -> Refusal:
    """A first row is quoted only if it looks like headings, since data can be an arm or a PIN."""
    needed = [column.name for column in columns if not column.optional]
    names = ", ".join(needed or [column.name for column in columns])
    top = [written for _, written in max(tops, key=lambda each: len(each[0][1]), default=[])]
    first = list(filter(None, top[0])) if len(top) == 2 else []
    if len(first) > 1 and not re.search(r"\d", "".join(first)) and set(first).isdisjoint(top[1]):
        found = unused(first, columns, remedy, (needed or [columns[0].name])[0])
        return Refusal(f"The file's first row does not name the columns: {names}.{found}")
    return Refusal(f"The file has no header row. Its first row should name the columns: {names}.")


def _trimmed(cell: str) -> str:
    trimmed = (cell if cell.isascii() else _INVISIBLE.sub("", cell)).strip()
    return cell if trimmed == cell else trimmed  # an untouched cell keeps its Excel type


def _filled(records: Iterator[Record]) -> Iterator[Record]:
    for number, written in records:
        if any(written) and any(trimmed := [_trimmed(cell) for cell in written]):
            yield number, trimmed


def _find_header(
    source: str, records: Iterator[Record], columns: Sequence[Column]
) -> Reading | None:
    """The first row that has every needed column, or else the one that comes nearest."""
    nearest: Header | None = None
    top = list(islice(records, limits.HEADER_WITHIN + 1))
    for at, (number, written) in enumerate(top[: limits.HEADER_WITHIN], 1):
        header = match_header(number, written, columns)
        for lower in top[at : at + 1]:
            if better := _with_next_row(header, lower, columns):
                return Reading(source, better, chain(top[at + 1 :], records))
        if header.places and not header.missing(columns):
            return Reading(source, header, chain(top[at:], records))
        if len(header.places) > (len(nearest.places) if nearest else 0):
            nearest = header
    return Reading(source, nearest, records) if nearest else None


def _with_next_row(upper: Header, lower: Record, columns: Sequence[Column]) -> Header | None:
    """A title of one word, such as "Outcome", can pass for the header that follows it. And a
    header can take two rows, with "Batch" and "Expiry" under "Supply"."""
    if not upper.places:
        return None
    number, written = lower
    alone = match_header(number, written, columns)
    if alone.places and not alone.missing(columns) and sum(map(bool, upper.headings)) == 1:
        return alone
    joined = [below or above for above, below in zip_longest(upper.headings, written, fillvalue="")]
    both = match_header(number, joined, columns)
    return both if both.places.keys() > upper.places.keys() and not both.missing(columns) else None

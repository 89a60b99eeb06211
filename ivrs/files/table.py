"""The one reader of tables: CSV, TSV or xlsx in, rows of checked text out."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice

from ivrs.errors import Problems, Refusal
from ivrs.files import cells, delimited, limits, workbooks
from ivrs.files.delimited import Record
from ivrs.files.headers import Column, Header, match_header

__all__ = ["Column", "Row", "Table", "read_table", "scan_table"]

_INVISIBLE = re.compile(r"[\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f\x7f-\x9f\ufffd]")
_EXCEL_ERROR = re.compile(r"#(N/A|NAME\?|(REF|VALUE|DIV/0|NUM|NULL|SPILL|CALC)!|#{3,})")


@dataclass(frozen=True, slots=True)
class Row:
    """`number` is the row's number in a spreadsheet. A column that the file lacks reads as ""."""

    number: int
    values: dict[str, str]

    def __getitem__(self, name: str) -> str:
        return self.values.get(name, "")


@dataclass
class Table:
    """The sound rows, and the faults of the others."""

    columns: tuple[str, ...]
    ignored: tuple[str, ...]
    rows: list[Row] = field(default_factory=list)
    faults: list[tuple[int, str]] = field(default_factory=list)

    def fault(self, row: int, message: str) -> None:
        self.faults.append((row, message))

    def check(self) -> None:
        """Raises Problems with every fault so far, in the file's order."""
        if self.faults:
            ordered = sorted(self.faults, key=lambda fault: fault[0])
            raise Problems(f"Row {row}: {message.rstrip('.')}." for row, message in ordered)


@dataclass(frozen=True)
class _Reading:
    source: str  # a sheet's name, or a delimiter
    header: Header
    records: Iterator[Record]


def read_table(
    data: bytes, columns: Sequence[Column], *, date_order: cells.DateOrder | None = None
) -> Table:
    """Every row, or else a Refusal that lists every bad one."""
    table = scan_table(data, columns, date_order=date_order)
    table.check()
    return table


def scan_table(
    data: bytes,
    columns: Sequence[Column],
    *,
    date_order: cells.DateOrder | None = None,
    margin: bool = False,
) -> Table:
    """As `read_table`, for a caller with faults of its own to add before it calls `check`.

    With `margin`, notes may stand to the right of the table, beyond an empty column.
    """
    limits.check_size(data)
    reading = _find_table(data, columns)
    header = reading.header
    present = [column for column in columns if column.name in header.places]
    table = Table(tuple(column.name for column in present), tuple(header.unknown))
    rows = _body(reading, table, margin)
    for column in present:
        parse = column.parse
        if isinstance(parse, cells.ByColumn):
            written = [row[column.name] for row in rows if row[column.name]]
            parse = parse.prepare(cells.Evidence(written, reading.source == ";", date_order))
        _parse_column(table, rows, column, parse)
    bad = {number for number, _ in table.faults}
    table.rows = [row for row in rows if row.number not in bad]
    return table


def describe(column: Column, cell: str, fault: str) -> str:
    if column.secret:
        return f"{column.name} {fault}"
    shown = _CONTROL.sub("?", cells.text(cell[:60]))
    return f'{column.name} "{shown}{"…" if len(cell) > 60 else ""}" {fault}'


def _trimmed(cell: str) -> str:
    trimmed = (cell if cell.isascii() else _INVISIBLE.sub("", cell)).strip()
    return cell if trimmed == cell else trimmed  # an untouched cell keeps its Excel type


def _filled(records: Iterator[Record]) -> Iterator[Record]:
    for number, written in records:
        if any(written) and any(trimmed := [_trimmed(cell) for cell in written]):
            yield number, trimmed


def _find_table(data: bytes, columns: Sequence[Column]) -> _Reading:
    workbook = workbooks.is_workbook(data)
    readings, failures = [], []
    for source, records in workbooks.sheets(data) if workbook else delimited.readings(data):
        try:
            if reading := _find_header(source, _filled(records), columns):
                readings.append(reading)
        except Refusal as failure:
            if workbook:
                raise
            failures.append(failure)  # perhaps only because this is the wrong delimiter
    whole = [reading for reading in readings if not reading.header.missing(columns)]
    if workbook and len(whole) > 1:
        names = " and ".join(f'"{reading.source}"' for reading in whole)
        raise Refusal(f"The sheets {names} each have these columns. Keep one; remove the rest.")
    if not readings:
        names = ", ".join(c.name for c in [c for c in columns if not c.optional] or columns)
        raise next(
            iter(failures),
            Refusal(f"The file has no header row. Its first row should name the columns: {names}."),
        )
    best = max(whole or readings, key=lambda r: (len(r.header.places), len(r.header.headings)))
    if problems := list(best.header.problems(columns)):
        raise Problems(problems)
    return best


def _find_header(
    source: str, records: Iterator[Record], columns: Sequence[Column]
) -> _Reading | None:
    """The first row that has every needed column, or else the one that comes nearest."""
    nearest: Header | None = None
    for number, written in islice(records, limits.HEADER_WITHIN):
        header = match_header(number, written, columns)
        if header.places and not header.missing(columns):
            return _below_titles(_Reading(source, header, records), columns)
        if len(header.places) > (len(nearest.places) if nearest else 0):
            nearest = header
    return _Reading(source, nearest, records) if nearest else None


def _below_titles(reading: _Reading, columns: Sequence[Column]) -> _Reading:
    """A title of one word, such as "Outcome", can pass for the header that follows it."""
    if sum(map(bool, reading.header.headings)) > 1:
        return reading
    following = list(islice(reading.records, 1))
    for number, written in following:
        header = match_header(number, written, columns)
        if header.places and not header.missing(columns):
            return _Reading(reading.source, header, reading.records)
    return _Reading(reading.source, reading.header, chain(following, reading.records))


def _body(reading: _Reading, table: Table, margin: bool) -> list[Row]:
    headings = reading.header.headings
    places = {name: found[0] for name, found in reading.header.places.items()}
    width = max(place for place, heading in enumerate(headings, 1) if heading)
    gap = [*headings, ""].index("", max(places.values()))
    rows: list[Row] = []
    for count, (number, written) in enumerate(reading.records, 1):
        if count > limits.MAX_ROWS:
            raise limits.too_many_rows()
        if count * len(places) > limits.MAX_CELLS:
            raise limits.too_large(f"{limits.MAX_CELLS:,} cells")
        if written == headings:  # repeated on each page, or where two files were joined
            continue
        if margin and not any(written[gap : gap + 1]):
            del written[gap:]
            if not any(written):
                continue
        if any(written[width:]):
            table.fault(
                number,
                "there are more cells than the header has names. Name the extra column, or put "
                "quote marks around a value that holds a comma",
            )
            continue
        written += [""] * (width - len(written))
        rows.append(Row(number, {name: written[place] for name, place in places.items()}))
    if not rows and not table.faults:
        raise Refusal("The file has a header but no rows. Check that it is the right file.")
    return rows


def _parse_column(table: Table, rows: list[Row], column: Column, parse: cells.Parser) -> None:
    # Most columns repeat a few values, so each is parsed once.
    known: dict[tuple[type, str], str] = {}
    for row in rows:
        cell = row[column.name]
        key = type(cell), cell
        try:
            if key not in known:
                known[key] = _parse_cell(cell, parse)
        except cells.BadCell as fault:
            table.fault(row.number, describe(column, cell, str(fault)))
            continue
        row.values[column.name] = known[key]
        if not known[key] and not (column.optional or column.blank):
            table.fault(row.number, f"{column.name} is empty. Fill it in, or remove the row")


def _parse_cell(cell: str, parse: cells.Parser) -> str:
    if cell == workbooks.UNCALCULATED:
        raise cells.BadCell("is a formula with no result. Open the file in Excel and save it again")
    if _EXCEL_ERROR.fullmatch(cell):
        raise cells.BadCell("is an Excel error. Put the value itself in the cell")
    if _CONTROL.search(cell):
        raise cells.BadCell("holds a damaged or control character. Type it again")
    return str(parse(cell)) if cell else ""

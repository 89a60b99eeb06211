"""The one reader of tables: CSV, TSV or a workbook in, rows of checked text out."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain

from ivrs.errors import Problems, Refusal
from ivrs.files import cells, limits, workbooks
from ivrs.files.finding import Reading, find_tables, require_apart, sheet_names
from ivrs.files.headers import Column
from ivrs.files.number_formats import UNSHOWABLE
from ivrs.protocol.decoding import is_guessed

__all__ = ["Column", "Row", "Table", "listed", "read_table", "scan_table"]

_MOST_ALIKE = 10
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
    warnings: list[str] = field(default_factory=list)

    def fault(self, row: int, message: str) -> None:
        self.faults.append((row, message))

    def check(self) -> None:
        """Raises Problems with every fault so far, in the file's order. Many rows with the same
        fault make one problem."""
        alike: dict[str, list[tuple[int, str]]] = defaultdict(list)
        for row, message in sorted(self.faults, key=lambda fault: fault[0]):
            alike[re.sub(r'"[^"]*"|\d+', "", message)].append((row, message.rstrip(".")))
        lines = []
        for faults in alike.values():
            if len(faults) <= _MOST_ALIKE:
                lines += [(row, f"Row {row}: {message}.") for row, message in faults]
                continue
            (first, message), *rest = faults
            same = "The same" if all(each == message for _, each in rest) else "The like"
            others = listed([row for row, _ in rest])
            lines.append((first, f"Row {first}: {message}. {same} goes for {others}."))
        if lines:
            raise Problems(line for _, line in sorted(lines, key=lambda line: line[0]))


def listed(rows: Sequence[int]) -> str:
    """Such as "rows 2, 3, 5, 8, 13 and 40 more"."""
    more = f" and {len(rows) - 5:,} more" if len(rows) > 5 else ""
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:5]))}{more}"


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
    split_by: Sequence[str] = (),
    remedy: str = "",
) -> Table:
    """As `read_table`, for a caller with faults of its own to add before it calls `check`.

    With `margin`, notes may stand to the right of the table, beyond an empty column. The table
    may be `split_by` any of those columns among several sheets. `remedy`
    tells how to say which heading holds the column {name}.
    """
    limits.check_size(data)
    readings, unread = find_tables(data, columns, remedy)
    header = readings[0].header
    present = [column for column in columns if column.name in header.places]
    unknown = dict.fromkeys(name for each in readings for name in each.header.unknown)
    table = Table(tuple(column.name for column in present), tuple(unknown))
    bodies = [_body(reading, table, margin) for reading in readings]
    rows = list(chain(*bodies))
    if not rows and not table.faults:
        raise Refusal("The file has a header but no rows. Check that it is the right file.")
    for reading, body in zip(readings, bodies, strict=True):
        for column in present:
            _read_column(table, body, column, reading, date_order)
    if len(readings) > 1:
        require_apart(readings, [[row.values for row in body] for body in bodies], split_by)
        table.warnings.append(f"These sheets were all read: {sheet_names(readings)}.")
    table.warnings += [f'The sheet "{name}" was not read, as it {why}.' for name, why in unread]
    if not workbooks.is_workbook(data) and is_guessed(data):
        table.warnings.append(
            "The file is not UTF-8, so its accents were taken to be Western European. Check the "
            'names. If any is garbled, save it as "CSV UTF-8" and import it again.'
        )
    bad = {number for number, _ in table.faults}
    table.rows = [row for row in rows if row.number not in bad]
    return table


def describe(column: Column, cell: str, fault: str) -> str:
    if column.secret:
        return f"{column.name} {fault}"
    shown = _CONTROL.sub("?", cells.text(cell[:60]))
    return f'{column.name} "{shown}{"…" if len(cell) > 60 else ""}" {fault}'


def _body(reading: Reading, table: Table, margin: bool) -> list[Row]:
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
    return rows


def _read_column(
    table: Table,
    rows: list[Row],
    column: Column,
    reading: Reading,
    date_order: cells.DateOrder | None,
) -> None:
    parse, header = column.parse, reading.header
    note = header.note(column.name)
    try:
        if isinstance(parse, cells.ByColumn):
            written = [row[column.name] for row in rows if row[column.name]]
            parse = parse.prepare(cells.Evidence(written, reading.source == ";", date_order, note))
        _check_codes(note, parse)
    except cells.BadCell as fault:
        heading = cells.text(header.headings[header.places[column.name][0]][:60])
        raise Problems([f'Row {header.row}: "{heading}" {fault}.']) from None
    _parse_column(table, rows, column, parse)


def _check_codes(note: str, parse: cells.Parser) -> None:
    """A heading such as "Smoker (1=no, 2=yes)" gives a code another meaning than its usual one."""
    for code, meaning in re.findall(r"(\w+) ?[=:] ?([^\W\d]+)", note):
        try:
            differs = parse(code) != parse(meaning) and parse(code) != code
        except cells.BadCell:
            continue
        if differs:
            raise cells.BadCell(f"says that {code} is {meaning}. Write the words for the codes")


def _parse_column(table: Table, rows: list[Row], column: Column, parse: cells.Parser) -> None:
    # Most columns repeat a few values, so each is parsed once.
    known: dict[tuple[type, str, str], str] = {}
    for row in rows:
        cell = row[column.name]
        key = type(cell), cell, getattr(cell, "stored", "")
        try:
            if key not in known:
                known[key] = _parse_cell(cell, parse)
        except cells.BadCell as fault:
            if not column.aside:
                table.fault(row.number, describe(column, cell, str(fault)))
            continue
        row.values[column.name] = known[key]
        if not known[key] and not (column.optional or column.blank):
            table.fault(row.number, f"{column.name} is empty. Fill it in, or remove the row")


def _parse_cell(cell: str, parse: cells.Parser) -> str:
    if cell == workbooks.UNCALCULATED:
        raise cells.BadCell("is a formula with no result. Open the file in Excel and save it again")
    if cell == UNSHOWABLE:
        raise cells.BadCell(f"has a number format that cannot be followed. {cells.AS_TEXT}")
    if _EXCEL_ERROR.fullmatch(cell):
        raise cells.BadCell("is an Excel error. Put the value itself in the cell")
    if _CONTROL.search(cell):
        raise cells.BadCell("holds a damaged or control character. Type it again")
    return str(parse(cell)) if cell else ""

"""CSV and its relatives, in both directions: what is written here reads back the same."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice

from ivrs.errors import Refusal
from ivrs.files import limits
from ivrs.protocol.decoding import decode

Record = tuple[int, list[str]]

_DELIMITERS = ",;\t|"
_FORMULA = re.compile(r"['\s]*[-=+@＝＋－＠]")
# A spreadsheet runs nothing in these, and scripts need -1.5 and +447700900123 as they are.
_SIGNED_NUMBER = re.compile(r"[-+][0-9]+(\.[0-9]+)?(e[-+]?[0-9]+)?")
# Where a semicolon or a tab separates the cells, a new one can start in the middle of ours.
_STARTS = r"""(?=['"\s]*[-=+@＝＋－＠])"""
_WITHIN = re.compile(rf"(?<=[;\t\r\n]){_STARTS}(?![ ]?[-+]?[0-9.]+(?:[;\t\r\n]|\Z))")
_GUARD_WITHIN = re.compile(rf"(?<=[;\t\r\n])'{_STARTS}")
_ROWS_PER_CHUNK = 500
_NOT_TABLES = {
    rb"<stata_dta>|[\x6e-\x73][\x01\x02]\x01\x00": "a Stata data set",
    rb"\$FL[23]": "an SPSS data set",
    rb"\x00{12}\xc2\xea|HEADER RECORD\*{7}": "a SAS data set",
    rb"\x1f\x8b|RD[XA][23]\n": "compressed, or one of R's own",
    rb"%PDF-": "a PDF",
    rb"PAR1\x15": "a Parquet file",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype html|html|table)": "a web page, or XML",
}


def readings(data: bytes) -> Iterator[tuple[str, Iterator[Record]]]:
    """The file's records under each delimiter that it might use."""
    for start, program in _NOT_TABLES.items():
        if re.match(start, data, re.DOTALL):
            raise Refusal(f"The file is {program}. Save the table as CSV or xlsx, and import that.")
    text = re.sub(r"\r\r\n|\r\n?", "\n", decode(data)).lstrip("\ufeff").rstrip("\x1a")
    delimiters, first = _DELIMITERS, 1
    if re.match(r'"[^"\n]*" "', text):  # as R's write.table has it
        delimiters += " "
    if declared := re.match(r'"?sep=([^"\n])"?[,;\t ]*\n', text, re.IGNORECASE):
        delimiters, first, text = declared[1], 2, text[declared.end() :]
    for delimiter in delimiters:
        yield delimiter, _records(_with_row_names(text, delimiter), delimiter, first)


def _with_row_names(text: str, delimiter: str) -> str:
    """R numbers its rows in quotes, and gives that column no heading, not even an empty one."""
    if found := re.match(r'(".*)\n("[1-9][0-9]*".*)', text):
        with suppress(csv.Error, ValueError):
            header, row = csv.reader(found.groups(), delimiter=delimiter)
            if len(row) == len(header) + 1 and row[-1]:
                return f'""{delimiter}{text}'
    return text


def _records(text: str, delimiter: str, first: int) -> Iterator[Record]:
    lines = (line[0] for line in re.finditer(r"[^\n]*\n|[^\n]+", text))
    # Without `strict`, one stray quote would swallow the rows after it in silence.
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " ", strict=True)
    number = first - 1
    try:
        for number, cells in enumerate(reader, first):
            if number > limits.MAX_SHEET_ROWS:
                raise limits.too_many_rows()
            if len(cells) > limits.MAX_COLUMNS:
                raise limits.too_large(f"{limits.MAX_COLUMNS:,} columns")
            yield number, [_unguarded(cell) for cell in cells]
    except csv.Error:
        raise Refusal(
            f'Row {number + 1}: a quote mark (") is not closed where its cell ends, or the cell '
            "is far too long. Remove the stray mark, or save the file again from a spreadsheet."
        ) from None


def _unguarded(cell: str) -> str:
    if "'" in cell:
        cell = _GUARD_WITHIN.sub("", cell)
    if cell.startswith("'") and _FORMULA.match(cell):
        return cell[1:]
    if cell.startswith('="') and (kept := re.fullmatch(r'="([^"]*)"', cell)):
        return kept[1]  # how other systems stop Excel from dropping leading zeros
    return cell


def _guarded(cell: str) -> str:
    cell = _WITHIN.sub("'", cell)
    return f"'{cell}" if _FORMULA.match(cell) and not _SIGNED_NUMBER.fullmatch(cell) else cell


def csv_chunks(
    header: Sequence[str], rows: Iterable[Sequence[str]], *, mark: bool = False
) -> Iterator[bytes]:
    """UTF-8 CSV, a few rows at a time. Excel needs the byte-order `mark` to keep accents."""
    pending = chain([header], rows)
    encoding = "utf-8-sig" if mark else "utf-8"
    while batch := list(islice(pending, _ROWS_PER_CHUNK)):
        buffer = io.StringIO()
        csv.writer(buffer).writerows(map(_guarded, row) for row in batch)
        yield buffer.getvalue().encode(encoding)
        encoding = "utf-8"

"""CSV and its relatives, in both directions: what is written here reads back the same."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice

from ivrs.errors import Refusal
from ivrs.files import limits
from ivrs.protocol.decoding import decode

Record = tuple[int, list[str]]

_DELIMITERS = ",;\t|"
_FORMULA = re.compile(r"['\s]*[-=+@＝＋－＠]")
# A spreadsheet runs nothing in these, and scripts need -1.5 and +447700900123 as they are.
_SIGNED_NUMBER = re.compile(r"[-+][0-9]+(\.[0-9]+)?(e[-+]?[0-9]+)?")
_ROWS_PER_CHUNK = 500


def readings(data: bytes) -> Iterator[tuple[str, Iterator[Record]]]:
    """The file's records under each delimiter that it might use."""
    text = re.sub(r"\r\r\n|\r\n?", "\n", decode(data)).lstrip("\ufeff").rstrip("\x1a")
    delimiters, first = _DELIMITERS, 1
    if declared := re.match(r'"?sep=([^"\n])"?[,;\t ]*\n', text, re.IGNORECASE):
        delimiters, first, text = declared[1], 2, text[declared.end() :]
    for delimiter in delimiters:
        yield delimiter, _records(text, delimiter, first)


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
    if cell.startswith("'") and _FORMULA.match(cell):
        return cell[1:]
    if cell.startswith('="') and (kept := re.fullmatch(r'="([^"]*)"', cell)):
        return kept[1]  # how other systems stop Excel from dropping leading zeros
    return cell


def _guarded(cell: str) -> str:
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

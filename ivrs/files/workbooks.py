"""Reading a workbook as the text that its owner sees in it."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ivrs.errors import Refusal
from ivrs.files import limits
from ivrs.files.delimited import Record
from ivrs.files.number_formats import UNCALCULATED as UNCALCULATED
from ivrs.files.number_formats import shown
from ivrs.files.other_workbooks import ODS, Sheet, ods_sheets, xls_sheets

_SAVE_AGAIN = "Open it in a spreadsheet, and save it as .xlsx or CSV with no password."
_CHUNK = 1 << 20
_OLD_OR_LOCKED = b"\xd0\xcf\x11\xe0"
_FORMULA = re.compile(rb"<(\w{1,9}:)?f[ >]")
_MERGED = re.compile(rb'mergeCell ref="([A-Z]{1,3})(\d{1,7}):[A-Z]{1,3}(\d{1,7})"')
_STRICT = {
    b"http://purl.oclc.org/ooxml/%s/%s" % pair: b"http://schemas.openxmlformats.org/%s/2006/%s"
    % pair
    for pair in ((b"spreadsheetml", b"main"), (b"officeDocument", b"relationships"))
}


def is_workbook(data: bytes) -> bool:
    return data.startswith((b"PK\x03\x04", _OLD_OR_LOCKED))


@contextmanager
def _refusing_damage() -> Iterator[None]:
    try:
        yield
    except Refusal:
        raise
    except Exception as error:  # zipfile, zlib, the XML parser and openpyxl each have their own
        raise Refusal(f"The file is damaged, or is not an xlsx workbook. {_SAVE_AGAIN}") from error


def sheets(data: bytes) -> list[tuple[str, Iterator[Record]]]:
    """Each visible sheet's name and records."""
    return [(name, records) for name, visible, records in every_sheet(data) if visible]


def every_sheet(data: bytes) -> list[Sheet]:
    if data.startswith(_OLD_OR_LOCKED):
        try:
            return xls_sheets(data)
        except Exception as error:
            cause = "is a damaged or very old .xls workbook, or has a password"
            raise Refusal(f"The file {cause}. {_SAVE_AGAIN}") from error
    with _refusing_damage():
        _check_size(archive := zipfile.ZipFile(io.BytesIO(data)))
        if ODS in data[:200]:
            return ods_sheets(archive)
        data = _as_usual(archive) or data
        return [
            (sheet.title, sheet.sheet_state == "visible", _records(data, sheet))
            for sheet in _open(data, values=True).worksheets
        ]


def _as_usual(archive: zipfile.ZipFile) -> bytes | None:
    """A "Strict Open XML" workbook differs only in its namespaces, which openpyxl does not know."""
    if "xl/workbook.xml" not in archive.namelist():
        return None
    if next(iter(_STRICT)) not in archive.read("xl/workbook.xml"):
        return None
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as usual:
        for name in archive.namelist():
            content = archive.read(name).replace(b' conformance="strict"', b"")
            for strict, ordinary in _STRICT.items():
                content = content.replace(strict, ordinary)
            usual.writestr(name, content)
    return file.getvalue()


def _check_size(archive: zipfile.ZipFile) -> None:
    """Parsing a sheet takes far longer than counting its rows, so count first."""
    # zipfile never unpacks more than the size that an entry declares.
    if sum(entry.file_size for entry in archive.infolist()) > limits.MAX_UNPACKED_BYTES:
        raise limits.too_large(f"{limits.MAX_UNPACKED_BYTES // 1_000_000} MB once unpacked")
    for entry in archive.infolist():
        rows = 0
        with archive.open(entry) as source:
            while chunk := source.read(_CHUNK):
                rows += chunk.count(b"</row>")
        if rows > limits.MAX_ROWS + limits.HEADER_WITHIN:
            raise limits.too_many_rows()


def _open(data: bytes, *, values: bool) -> Any:
    import openpyxl

    with warnings.catch_warnings(action="ignore"):  # about styles and extensions that we never use
        return openpyxl.load_workbook(
            io.BytesIO(data), read_only=True, data_only=values, keep_links=False
        )


def _rows(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # some programs declare too few rows, and the rest would be lost
    yield from sheet.iter_rows()


def _survey(sheet: Any) -> tuple[bool, dict[int, dict[int, int]]]:
    """Whether there are formulas, and where cells merge downward: {top: {column: bottom}}.

    openpyxl's streaming mode tells neither, and either would pass for an empty cell.
    """
    from openpyxl.utils import column_index_from_string

    formulas, tail = False, b""
    merged: dict[int, dict[int, int]] = {}
    with sheet._get_source() as source:
        while chunk := source.read(_CHUNK):
            xml = tail + chunk
            formulas = formulas or bool(_FORMULA.search(xml))
            for letters, top, bottom in _MERGED.findall(xml):
                column = column_index_from_string(letters.decode()) - 1
                merged.setdefault(int(top), {})[column] = int(bottom)
            tail = xml[-100:]
    return formulas, merged


def _records(data: bytes, sheet: Any) -> Iterator[Record]:
    with _refusing_damage():
        has_formulas, merged = _survey(sheet)
        formulas = _rows(_open(data, values=False)[sheet.title]) if has_formulas else iter(())
        spans: dict[int, tuple[int, str]] = {}
        seen = 0
        for number, row in enumerate(_rows(sheet), 1):
            seen += len(row) + len(spans)
            if number > limits.MAX_SHEET_ROWS:
                raise limits.too_many_rows()
            if seen > limits.MAX_CELLS:
                raise limits.too_large(f"{limits.MAX_CELLS:,} cells")
            cells = [shown(cell.value, cell.number_format or "") for cell in row]
            for column, source in enumerate(next(formulas, ())):
                if source.data_type == "f" and not cells[column] and row[column].data_type == "n":
                    cells[column] = UNCALCULATED
            spans = {column: span for column, span in spans.items() if span[0] >= number}
            if any(cells):
                for column, (_, value) in spans.items():
                    cells.extend([""] * (column + 1 - len(cells)))
                    cells[column] = value
            for column, bottom in merged.get(number, {}).items():
                if column < len(cells):
                    spans[column] = bottom, cells[column]
            yield number, cells

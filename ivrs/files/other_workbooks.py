"""Reading Excel's old .xls workbooks, and LibreOffice's .ods, as their owners see them."""

import io
import re
import zipfile
from collections.abc import Iterator
from typing import Any

from ivrs.files import limits
from ivrs.files.cells import ExcelDate, ExcelNumber
from ivrs.files.delimited import Record
from ivrs.files.number_formats import as_stored, shown

Sheet = tuple[str, bool, Iterator[Record]]
"""Its name, whether it is visible, and its records."""

ODS = b"application/vnd.oasis.opendocument.spreadsheet"

_TABLE, _OFFICE, _TEXT, _STYLE = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}"
    for name in ("table", "office", "text", "style")
)


def xls_sheets(data: bytes) -> list[Sheet]:
    import xlrd

    book = xlrd.open_workbook(file_contents=data, formatting_info=True, logfile=io.StringIO())

    def read(cell: Any) -> str:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return str(xlrd.error_text_from_code[cell.value])
        if cell.ctype == xlrd.XL_CELL_DATE:
            return shown(xlrd.xldate_as_datetime(cell.value, book.datemode))
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return shown(bool(cell.value))
        form = book.format_map.get(book.xf_list[cell.xf_index].format_key)
        return shown(cell.value, (form and form.format_str) or "")

    def records(sheet: Any) -> Iterator[Record]:
        rows = [list(map(read, row)) for row in sheet.get_rows()]
        for top, bottom, column, _ in sheet.merged_cells:
            for row in filter(any, rows[top + 1 : bottom]):
                row[column] = rows[top][column]
        return enumerate(rows, 1)

    return [(sheet.name, not sheet.visibility, records(sheet)) for sheet in book.sheets()]


def ods_sheets(archive: zipfile.ZipFile) -> list[Sheet]:
    from defusedxml.ElementTree import iterparse

    sheets: list[Sheet] = []
    hidden: set[str] = set()
    records: list[Record] = []
    spans: dict[int, tuple[int, str]] = {}
    number = seen = 0
    for _, element in iterparse(archive.open("content.xml")):
        if element.tag == f"{_STYLE}style":
            if any(each.get(f"{_TABLE}display") == "false" for each in element):
                hidden.add(element.get(f"{_STYLE}name"))
        elif element.tag == f"{_TABLE}table-row":
            cells, times = _ods_row(element, number + 1, spans), _count(element, "rows-repeated")
            if cells:
                seen += len(cells) * times
                if len(records) + times > limits.MAX_ROWS + limits.HEADER_WITHIN:
                    raise limits.too_many_rows()
                if seen > limits.MAX_CELLS:
                    raise limits.too_large(f"{limits.MAX_CELLS:,} cells")
                records += [(number + each, list(cells)) for each in range(1, times + 1)]
            number += times
            element.clear()
        elif element.tag == f"{_TABLE}table":
            visible = element.get(f"{_TABLE}style-name") not in hidden
            sheets.append((element.get(f"{_TABLE}name", ""), visible, iter(records)))
            records, spans, number = [], {}, 0
            element.clear()
    return sheets


def _count(element: Any, what: str) -> int:
    return max(1, int(element.get(f"{_TABLE}number-{what}", 1)))


def _ods_row(row: Any, number: int, spans: dict[int, tuple[int, str]]) -> list[str]:
    """`spans` has, by column, the last row and the text of any cell that is merged downward."""
    filled, column = dict[int, str](), 0
    for cell in row:
        times = _count(cell, "columns-repeated")
        if text := _ods_cell(cell):
            if column + times > limits.MAX_COLUMNS:
                raise limits.too_large(f"{limits.MAX_COLUMNS:,} columns")
            filled |= dict.fromkeys(range(column, column + times), text)
            if (down := _count(cell, "rows-spanned")) > 1:
                spans[column] = number + down - 1, text
        column += times
    if filled:
        filled |= {place: text for place, (last, text) in spans.items() if last >= number}
    return [filled.get(place, "") for place in range(max(filled, default=-1) + 1)]


def _ods_cell(cell: Any) -> str:
    """The file holds each cell's value, and also the text that is shown for it."""
    kind = cell.get(f"{_OFFICE}value-type")
    text = "\n".join(map(_ods_text, cell.findall(f"{_TEXT}p")))
    if kind == "date":
        return ExcelDate(cell.get(f"{_OFFICE}date-value").removesuffix("T00:00:00"))
    if kind == "boolean":
        return str(cell.get(f"{_OFFICE}boolean-value")).upper()
    if kind in ("float", "percentage", "currency"):
        stored = as_stored(float(cell.get(f"{_OFFICE}value")))
        merely_rounded = re.fullmatch(r"-?\d*([.,]\d+)+|", text)
        padded = "." in stored and re.fullmatch(rf"0*{re.escape(stored)}0*", text)
        return ExcelNumber.of(stored if merely_rounded and not padded else text, stored)
    return text


def _ods_text(element: Any) -> str:
    spaces = {f"{_TEXT}s": " ", f"{_TEXT}tab": "\t", f"{_TEXT}line-break": "\n"}
    inner = (spaces.get(each.tag, "") + _ods_text(each) + (each.tail or "") for each in element)
    return str((element.text or "") + "".join(inner))

import io
import zipfile
from datetime import date

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ivrs.errors import Refusal
from ivrs.files import cells, dates, limits, places
from ivrs.files.table import Column, read_table, scan_table
from ivrs.protocol.decoding import decode
from tests.files.samples import refusal, workbook

COLUMNS = [
    Column("site", cells.identifier, ("centre",)),
    Column("name"),
    Column("country", places.country),
    Column("dose", cells.number, blank=True),
    Column("opened", dates.day, optional=True),
    Column("recruiting", cells.yes_no, optional=True),
]
HEADER = "site,name,country,dose,opened,recruiting"
CLEAN = f'{HEADER}\n01,"Hôpital Nord, Lyon",FR,1.5,2035-12-31,yes\n02,Windhoek,NA,,2035-01-02,no\n'
EXPECTED = [
    ["01", "Hôpital Nord, Lyon", "FR", "1.5", "2035-12-31", "yes"],
    ["02", "Windhoek", "NA", "", "2035-01-02", "no"],
]
SEMICOLONS = (
    "site;name;country;dose;opened;recruiting\n"
    "01;Hôpital Nord, Lyon;France;1,5;31.12.2035;VRAI\n02;Windhoek;Namibia;;02.01.2035;0\n"
)
EXCEL_ROWS = [
    HEADER.split(","),
    ["01", "Hôpital Nord, Lyon", "FRA", 1.5, date(2035, 12, 31), True],
    ["02", "Windhoek", "NA", None, date(2035, 1, 2), False],
]
WORKBOOK = workbook(*EXCEL_ROWS)
FORMS = {
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "cp1252": CLEAN.encode("cp1252"),
    "windows line ends": CLEAN.replace("\n", "\r\n").encode(),
    "old mac line ends": CLEAN.replace("\n", "\r").encode(),
    "semicolons": SEMICOLONS.encode("cp1252"),
    "sep line": f"sep=;\r\n{SEMICOLONS}".encode("utf-8-sig"),
    "tabs": SEMICOLONS.replace(";", "\t").encode("utf-16"),
    "titles": f"Site list,,\nName,Lyon trial\n\n{CLEAN}\n,,,\n".encode(),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()).encode(),
    "header repeated": CLEAN.replace("\n02", f"\n{HEADER}\n02").encode(),
    "zeros kept by formula": CLEAN.replace("01,", '="01",').encode(),
    "other headers": (
        "Recruiting?, NAME ,Notes,Centre,Dose (mg),Country,Opened\n"
        'Y, "Hôpital  Nord, Lyon",x,\u200b01\xa0,1.50,fr,31 Dec 2035\n'
        'false,Windhoek,,02,NA,na,"Jan 2, 2035"'
    ).encode(),
    "xlsx": WORKBOOK,
    "xlsx with a title": workbook(["Sites"], [], *([None, *row] for row in EXCEL_ROWS)),
}


def values(data, columns=COLUMNS):
    return [[row[column.name] for column in columns] for row in read_table(data, columns).rows]


def repacked(data, old, new):
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as source, zipfile.ZipFile(file, "w", 8) as target:
        assert any(old in source.read(name) for name in source.namelist())
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(old, new))
    return file.getvalue()


@pytest.mark.parametrize("form", FORMS)
def test_every_way_of_saving_a_table_reads_the_same(form):
    assert values(FORMS[form]) == EXPECTED


def test_every_bad_row_is_listed_at_once_by_its_spreadsheet_row():
    text = f"Title\n{HEADER}\n1.2E+10,A,FR\n\n2,,Atlantis\n3,C,FR,#REF!\n4,D, E,FR,1,,no\n5,F,FR"
    lines = refusal(read_table, text.encode(), COLUMNS).splitlines()
    starts = [
        'Row 3: site "1.2E+10" has lost digits',
        "Row 5: name is empty",
        'Row 5: country "Atlantis" is not a country',
        'Row 6: dose "#REF!" is an Excel error',
        "Row 7: there are more cells than the header has names",
    ]
    assert [line[: len(start)] for line, start in zip(lines, starts, strict=True)] == starts
    assert [row.number for row in scan_table(text.encode(), COLUMNS).rows] == [8]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "no header row"),
        (b"01,Lyon,FR,1\n", "no header row"),
        (HEADER.encode(), "no rows"),
        (b"site,name,dose\n1,A,2", 'no "country" column'),
        (b"site,centre,name,country,dose\n1,2,A,FR,", '"site" and "centre" could each be'),
        (b"site,name,country,dose,recruting\n1,A,FR,,no", 'is "recruting" the "recruiting"'),
        (b'site,name,country,dose\n1,"A,FR,\n2,"B",FR,\n', "Row 2: a quote mark"),
        (CLEAN.encode() + b"03,Caf\xe9,FR\n", "Line 2 has letters in an unknown or mixed"),
        (f"{HEADER}\n1,Москва,RU".encode("cp1251"), "Line 2 has letters in an unknown"),
        (f"{HEADER}\n1,北京,CN".encode("gbk"), "Line 2 has letters in an unknown"),
        *(
            (f"{HEADER}\n1,{name},JP".encode("cp932"), "Line 2 has letters in an unknown")
            for name in ("東京", "京都大学", "札幌", "横浜")
        ),
        (CLEAN.replace("ô", "é").encode("mac-roman"), "Line 2 has letters in an unknown"),
        (CLEAN.replace("ô", "\ufffd").encode(), "damaged or control character"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "old .xls workbook, or has a password"),
        ("site,name\n1,Hôpital Köln".encode("mac-roman"), "Line 2 has letters in an unknown"),
        (b"<stata_dta><header><release>118", "is a Stata data set"),
        (b"%PDF-1.7\n", "is a PDF"),
        (b"<html><table><tr><td>site", "is a web page"),
        (b"hospital,town\nNord,Lyon\n", 'were not known: "hospital", "town".'),
        (WORKBOOK[:-200], "damaged, or is not an xlsx"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_cannot_be_read_for_certain_is_refused_with_the_cause(data, cause):
    assert cause in refusal(read_table, data, COLUMNS)


def test_a_secret_cell_is_never_quoted():
    message = refusal(read_table, b"pin\n1.23E+11", [Column("pin", cells.identifier, secret=True)])
    assert message.startswith("Row 2: pin has lost digits")


def test_columns_that_were_not_used_are_named():
    assert read_table(FORMS["other headers"], COLUMNS).ignored == ("Notes",)


def test_a_workbook_number_keeps_the_zeros_that_its_format_shows():
    def pad(sheet):
        sheet["A2"].number_format = "0000"

    data = workbook(["site"], [12], [7.0], adjust=pad)
    assert values(data, COLUMNS[:1]) == [["0012"], ["7"]]


@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        (1234567890123450000, "lost digits"),
        (date(2026, 3, 1), "turned into a date"),
        ("=1+1", "formula with no result"),
        ("#N/A", "Excel error"),
    ],
)
def test_an_identifier_that_a_workbook_has_damaged_is_refused(cell, cause):
    assert cause in refusal(read_table, workbook(["site"], [cell]), COLUMNS[:1])


def test_a_formula_reads_as_its_saved_result():
    data = repacked(workbook(["site"], ["=1+1"]), b"<v />", b"<v>2</v>")
    assert values(data, COLUMNS[:1]) == [["2"]]


def test_a_merged_cell_counts_for_each_row_that_it_spans():
    rows = [["site", "dose"], ["1", 5], ["2"], ["3"]]
    data = workbook(*rows, adjust=lambda sheet: sheet.merge_cells("B2:B3"))
    assert values(data, [COLUMNS[0], COLUMNS[3]]) == [["1", "5"], ["2", "5"], ["3", ""]]


def test_rows_beyond_a_workbooks_declared_size_are_still_read():
    assert values(repacked(WORKBOOK, b'ref="A1:F3"', b'ref="A1:F2"')) == EXPECTED


def test_the_sheet_with_the_columns_is_found_but_two_such_sheets_are_refused():
    def cover(sheet):
        sheet.parent.create_sheet("Read me", 0).append(["Name", "Lyon trial"])

    assert values(workbook(*EXCEL_ROWS, adjust=cover)) == EXPECTED
    twice = workbook(*EXCEL_ROWS, adjust=lambda sheet: sheet.parent.copy_worksheet(sheet))
    assert '"Sheet" and "Sheet Copy"' in refusal(read_table, twice, COLUMNS)


@pytest.mark.parametrize(
    ("limit", "value", "data", "cause"),
    [
        ("MAX_BYTES", 100, CLEAN.encode(), "MB"),
        ("MAX_ROWS", 1, CLEAN.encode(), "1 rows"),
        ("MAX_ROWS", 1, WORKBOOK, "1 rows"),
        ("MAX_COLUMNS", 5, CLEAN.encode(), "5 columns"),
        ("MAX_CELLS", 11, CLEAN.encode(), "11 cells"),
        ("MAX_UNPACKED_BYTES", len(WORKBOOK), WORKBOOK, "once unpacked"),
    ],
    ids=["bytes", "rows", "workbook rows", "columns", "cells", "unpacked"],
)
def test_a_file_past_a_limit_is_refused(monkeypatch, limit, value, data, cause):
    monkeypatch.setattr(limits, limit, value)
    assert cause in refusal(read_table, data, COLUMNS)


def rows_or_refusal(data):
    try:
        table = read_table(data, COLUMNS)
    except Refusal as refused:
        assert str(refused).endswith(".")
    else:
        assert table.rows
        assert all(row["site"] and len(row["country"]) == 2 for row in table.rows)


def fuzzed(examples):
    return settings(max_examples=examples, derandomize=True, deadline=None, database=None)


@fuzzed(250)
@given(st.sampled_from(list(FORMS)), st.integers(0, 6000), st.integers(0, 9), st.binary(max_size=9))
def test_any_bytes_in_any_file_give_rows_or_a_refusal(form, at, removed, added):
    data = FORMS[form]
    at %= len(data)
    rows_or_refusal(data[:at] + added + data[at + removed :])
    rows_or_refusal(added)


@fuzzed(200)
@given(st.lists(st.text("0123456789.,-+/: eE\"'=٣²\u200bDec") | st.text(), min_size=6, max_size=6))
def test_any_text_in_any_cell_gives_rows_or_a_refusal(row):
    for place, cell in enumerate(row):
        sound = [*EXPECTED[1][:place], cell, *EXPECTED[1][place + 1 :]]
        rows_or_refusal(f"{HEADER}\n{','.join(sound)}".encode())


@fuzzed(40)
@given(
    st.sampled_from([b"1.5", b'r="3"', b't="b"', b"49674", b'r="D2"', b"<sheetData>", b's="1"']),
    st.sampled_from([b"", b"1e999", b"nan", b'r="99999999"', b't="s"', b"-1", b's="99"', b"<"]),
)
def test_a_workbook_with_damaged_xml_gives_rows_or_a_refusal(old, new):
    rows_or_refusal(repacked(WORKBOOK, old, new))


@pytest.mark.parametrize("text", ["“École” d’été", "l’Œuvre – “A”, ‘B’s’", "ŠKODA—“Žilina”"])
def test_western_punctuation_is_not_taken_for_another_encoding(text):
    assert decode(text.encode("cp1252")) == text

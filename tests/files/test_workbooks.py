"""Workbooks of every kind read as their owners see them, with every sheet read or named."""

import io
import zipfile
from datetime import date

import pytest
import xlwt

from ivrs.files import cells
from ivrs.files.number_formats import shown
from ivrs.files.table import Column, read_table, scan_table
from tests.files.samples import refusal, workbook
from tests.files.test_table import COLUMNS, EXCEL_ROWS, EXPECTED, WORKBOOK, repacked, values

SITE, DOSE = COLUMNS[0], COLUMNS[3]


@pytest.mark.parametrize(
    ("value", "form", "text"),
    [
        (12, '"K"0000', "K0012"),
        (12, r"\K\-000", "K-012"),
        (1001, "00-000", "01-001"),
        (123456, '0"/"00', "1234/56"),
        (12, '"K"General', "K12"),
        (12, '000" B";-000', "012 B"),
        (447700900123, "+0", "+447700900123"),
        (0, '"Yes";"Yes";"No"', "No"),
        (12, "[Red]0000", "0012"),
        (1234, '_(* #,##0_);_(* (#,##0);_(* "-"_);_(@_)', "1234"),
        (2025550123, r"[<=9999999]###\-####;\(###\)\ ###\-####", "(202) 555-0123"),
        (12, '[<100]"A"00;"B"000', "A12"),
        (100, '[<100]"A"00;"B"000', "B100"),
        (2, '[=1]"Active";[=2]"Placebo"', "Placebo"),
        (12, "[$K-409]0000", "K0012"),
        (1.01, "00.000", "01.010"),
        (12, "0.00", "12"),
        (12, "@", "12"),
        (0.55, "0%", "55%"),
        ("12", '"K"@', "K12"),
        ("A1", '_(* #,##0_);_(* (#,##0);_(* "-"_);_(@_)', "A1"),
    ],
)
def test_a_cell_reads_as_its_format_shows_it(value, form, text):
    assert shown(value, form) == text


def formatted(name, value, form):
    return workbook([name], [value], adjust=lambda s: setattr(s["A2"], "number_format", form))


def test_an_identifier_is_what_is_shown_and_a_number_is_what_is_stored():
    assert values(formatted("site", 12, '"K"0000'), [SITE]) == [["K0012"]]
    assert values(formatted("dose", 1.25, '0.0" mg"'), [DOSE]) == [["1.25"]]
    choice = Column("dose", cells.one_of(["2.5", "5"]))
    assert values(formatted("dose", 2.5, '0.00" mg"'), [choice]) == [["2.5"]]
    assert "is a percentage" in refusal(read_table, formatted("dose", 0.5, "0%"), [DOSE])
    either = formatted("site", 12, '[<5]"A"00;[>100]"B"000')
    assert "format that cannot be followed" in refusal(read_table, either, [SITE])


def test_a_strict_workbook_is_read():
    strict = WORKBOOK
    for part, name in ((b"spreadsheetml", b"main"), (b"officeDocument", b"relationships")):
        usual = b"http://schemas.openxmlformats.org/%s/2006/%s" % (part, name)
        strict = repacked(strict, usual, b"http://purl.oclc.org/ooxml/%s/%s" % (part, name))
    assert values(strict) == EXPECTED


def test_an_old_workbook_is_read_with_its_formats_and_merged_cells():
    book, file = xlwt.Workbook(), io.BytesIO()
    sheet = book.add_sheet("Sites")
    for number, row in enumerate(EXCEL_ROWS):
        for place, value in enumerate(row):
            form = "dd/mm/yy" if isinstance(value, date) else "00" if place == 0 else "General"
            value = number if number and not place else value
            sheet.write(number, place, value, xlwt.easyxf(num_format_str=form))
    sheet.write(0, 6, "region")
    sheet.write_merge(1, 2, 6, 6, "South")
    book.save(file)
    assert values(file.getvalue(), [*COLUMNS, Column("region")]) == [
        [*r, "South"] for r in EXPECTED
    ]


def ods(*rows):
    names = ("office", "table", "text")
    spaces = " ".join(f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"' for n in names)
    padding = '<table:table-cell table:number-columns-repeated="16000"/>'
    body = "".join(f"<table:table-row>{row}{padding}</table:table-row>" for row in rows)
    body += f'<table:table-row table:number-rows-repeated="1048000">{padding}</table:table-row>'
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        table = f'<table:table table:name="S">{body}</table:table>'
        archive.writestr(
            "content.xml", f"<office:document-content {spaces}>{table}</office:document-content>"
        )
    return file.getvalue()


def cell(text, attributes='office:value-type="string"'):
    return f"<table:table-cell {attributes}><text:p>{text}</text:p></table:table-cell>"


def test_a_libreoffice_workbook_is_read_as_it_is_shown():
    number = 'office:value-type="float" office:value="{}"'.format
    day = 'office:value-type="date" office:date-value="2035-01-02" table:number-rows-spanned="2"'
    data = ods(
        "".join(map(cell, ("site", "name", "dose", "opened"))),
        cell("K0012", number(12))
        + cell("A<text:s/>B")
        + cell("1,3", number(1.25))
        + cell("2/1/35", day),
        cell("07", number(7))
        + cell("C")
        + cell("1.250", number(1250))
        + "<table:covered-table-cell/>",
    )
    columns = [COLUMNS[at] for at in (0, 1, 3, 4)]
    expected = [["K0012", "A B", "1.25", "2035-01-02"], ["07", "C", "1250", "2035-01-02"]]
    assert values(data, columns) == expected


def with_sheets(**sheets):
    def add(first):
        for name, rows in sheets.items():
            sheet = first.parent.create_sheet(name)
            sheet.sheet_state = "hidden" if name == "Old" else "visible"
            for row in rows:
                sheet.append(row)

    return workbook(*EXCEL_ROWS[:2], adjust=add)


def test_sheets_that_are_parts_of_one_table_are_all_read_and_the_rest_are_named():
    header, _, second = EXCEL_ROWS
    data = with_sheets(More=[header, second], Notes=[["Ask Ann"]], Old=EXCEL_ROWS, Empty=[])
    assert '"Sheet" and "More" each have' in refusal(read_table, data, COLUMNS)
    table = scan_table(data, COLUMNS, split_by=["site"])
    assert [list(row.values.values()) for row in table.rows] == EXPECTED
    assert table.warnings == [
        'These sheets were all read: "Sheet" and "More".',
        'The sheet "Notes" was not read, as it has other columns.',
        'The sheet "Old" was not read, as it is hidden.',
    ]
    wrong = with_sheets(More=[header, ["02", "W", "Atlantis"]])
    assert refusal(scan_table(wrong, COLUMNS, split_by=["site"]).check).startswith(
        'Row 2 of "More": country'
    )


def test_a_cover_sheet_with_one_likely_word_is_no_rival():
    columns = [SITE, *(Column(name, optional=True) for name in ("name", "country"))]
    data = with_sheets(Cover=[["Study", "Liver"], ["Site", "Several"], ["Made", "Today"]])
    assert values(data, columns) == [["01", "Hôpital Nord, Lyon", "FRA"]]


@pytest.mark.parametrize("merged", [False, True])
def test_a_header_may_take_two_rows(merged):
    rows = [["Site", "Supply"], [None, "Dose", "Opened"], ["01", 5, date(2035, 1, 31)]]
    data = workbook(*rows, adjust=lambda sheet: merged and sheet.merge_cells("A1:A2"))
    for columns in ([SITE, DOSE, COLUMNS[4]], [SITE, Column("dose", cells.number, optional=True)]):
        assert values(data, columns) == [["01", "5", "2035-01-31"][: len(columns)]]


def test_a_summary_sheet_is_not_read_in_place_of_the_list():
    def add(first):
        sheet = first.parent.create_sheet("Check")
        for row in (["Block", "Arm", "n"], [1, "A", 1], [1, "B", 1]):
            sheet.append(row)

    data = workbook(["Subject", "Arm"], [1, "B"], [2, "A"], adjust=add)
    columns = [Column("arm"), Column("block", optional=True, aside=True)]
    assert '"Sheet" and "Check" each have' in refusal(read_table, data, columns)


def test_a_libreoffice_fraction_keeps_its_zeros_and_its_unit():
    data = ods(cell("site"), cell("01.010", 'office:value-type="float" office:value="1.01"'))
    assert values(data, [SITE]) == [["01.010"]]
    data = ods(cell("dose"), cell("1.5 lb", 'office:value-type="float" office:value="1.5"'))
    in_kg = Column("dose", cells.measured(cells.number, lambda text: "lb" in text, "kg"))
    assert "another unit" in refusal(read_table, data, [in_kg])

import csv
import hashlib
import io
import shlex
import zipfile
from datetime import date, datetime

import openpyxl
import pyreadstat
from hypothesis import given, settings
from hypothesis import strategies as st

from ivrs.files import archives, stata
from ivrs.files.datasets import YES_NO, Dataset, Field
from ivrs.files.delimited import csv_chunks
from ivrs.files.table import Column, read_table

FIELDS = [
    Field("subject", "Subject"),
    Field("sex", 'Is $sex "known"?', "category", ("Female", "Male")),
    Field("manual", "Manual", "category", YES_NO),
    Field("number", "Number", "whole"),
    Field("draw", "Draw", "number"),
    Field("born", "Date of birth", "date"),
    Field("at", "Time", "time"),
    Field("long", "Age", "number"),
]
ROWS = [
    ["007", "Male", "no", "1", "0.30000000000000004", "1961-01-02", "2035-12-31T14:30:05Z", "61"],
    ['=Zoë "Z"\n', "Other", "yes", "", "", "", "", "<60"],
]
DATASET = Dataset("allocations", FIELDS, ROWS)
CLOCK = datetime.fromisoformat("2035-12-31 14:30:05")


def test_csv_disarms_formulas_but_leaves_numbers_and_phone_numbers():
    row = [
        "=1+1",
        "@SUM(A1)",
        "-2+3",
        "\t=1",
        "+cmd|x",
        "-1.5",
        "-1e-05",
        "+447700900123",
        "O'Neil",
    ]
    written = b"".join(csv_chunks(row, [])).decode()
    assert next(csv.reader([written])) == [
        "'=1+1",
        "'@SUM(A1)",
        "'-2+3",
        "'\t'=1",
        "'+cmd|x",
        *row[5:],
    ]


def test_no_formula_begins_where_a_spreadsheet_splits_on_semicolons_or_tabs():
    cells = ["a;=1+1", 'b; "@x"', "c\t+cmd", "d\n-2+3", "1;-2.5;+44"]
    written = b"".join(csv_chunks(cells, [])).decode()
    for delimiter in ";\t":
        parts = [
            each.strip()
            for row in csv.reader(io.StringIO(written), delimiter=delimiter)
            for each in row
        ]
        assert [each for each in parts if each.startswith(tuple("=+-@"))] in ([], ["-2.5", "+44"])
    assert written.endswith(",1;-2.5;+44\r\n")


def test_csv_has_one_byte_order_mark_and_only_when_asked():
    rows = [["é"]] * 1200
    assert b"".join(csv_chunks(["a"], rows)) == ("a\r\n" + "é\r\n" * 1200).encode()
    assert b"".join(csv_chunks(["a"], rows, mark=True)).count(b"\xef\xbb\xbf") == 1


def test_csv_is_sent_before_the_rows_run_out():
    rows = iter([["1"]] * 5000)
    next(csv_chunks(["a"], rows))
    assert len(list(rows)) > 4000


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.lists(st.text("'=+-@\",;\t\n 01aé").map(str.strip), min_size=1, max_size=4))
def test_what_is_written_as_csv_reads_back_the_same(written):
    data = b"".join(csv_chunks(["key", "value"], [["k", cell] for cell in written], mark=True))
    table = read_table(data, [Column("key"), Column("value", str, blank=True)])
    assert [row["value"] for row in table.rows] == written


def test_a_workbook_has_real_numbers_and_dates_and_no_formula():
    sheet = openpyxl.load_workbook(io.BytesIO(b"".join(archives.xlsx_chunks([DATASET])))).active
    born = datetime.fromisoformat("1961-01-02")
    assert [cell.value for cell in sheet[2]] == ["007", "Male", "no", 1, 0.1 + 0.2, born, CLOCK, 61]
    assert (sheet["A3"].value, sheet["A3"].data_type) == (ROWS[1][0], "s")
    assert sheet["H3"].value == "<60"


def read_dta(tmp_path, dataset):
    path = tmp_path / "data.dta"
    path.write_bytes(b"".join(stata.dta_chunks(dataset)))
    return pyreadstat.read_dta(path)


def test_an_independent_reader_finds_labels_and_real_dates_in_the_dta(tmp_path):
    frame, meta = read_dta(tmp_path, DATASET)
    assert list(frame.iloc[0]) == ["007", 2, 0, 1, 0.1 + 0.2, date(1961, 1, 2), CLOCK, "61"]
    assert frame["subject"][1] == ROWS[1][0]
    assert frame.iloc[1][["number", "draw", "born", "at"]].isna().all()
    assert list(frame["long_1"]) == ["61", "<60"]
    assert meta.column_labels == [field.label for field in FIELDS]
    assert meta.variable_value_labels == {
        "sex": {1: "Female", 2: "Male", 3: "Other"},
        "manual": {0: "no", 1: "yes"},
    }


def test_a_dta_can_have_no_rows_or_an_empty_column(tmp_path):
    for rows in ([], [[""] * len(FIELDS)]):
        frame, _ = read_dta(tmp_path, Dataset("allocations", FIELDS, rows))
        assert frame.shape == (len(rows), len(FIELDS))


def test_the_stata_dictionary_declares_each_value_of_each_one_line_row():
    head, body = b"".join(stata.dct_chunks(DATASET)).decode().split("}\n")
    assert head.splitlines()[:3] == [
        "dictionary {",
        '  str10 subject `"Subject"\'',
        "  str5 sex `\"Is ＄sex 'known'?\"'",
    ]
    assert [shlex.split(line) for line in body.splitlines()] == [
        ROWS[0],
        ["=Zoë 'Z' ", "Other", "yes", ".", ".", "", "", "<60"],
    ]


def test_the_do_file_labels_the_codes_in_its_data_and_makes_dates():
    files = {name: b"".join(chunks).decode() for name, chunks in stata.do_files(DATASET)}
    commands = files["allocations.do"].splitlines()
    assert commands[0] == 'infile using "allocations-coded.dct", clear'
    assert shlex.split(files["allocations-coded.dct"].splitlines()[-2])[:3] == ["007", "2", "0"]
    assert 'label define sex 2 `"Male"\', modify' in commands
    assert 'generate long born_n = date(born, "YMD")' in commands


def test_a_zip_lists_the_checksum_of_each_file():
    data = b"".join(archives.zip_chunks([("a.csv", [b"a", b"bc"]), ("b.csv", [])]))
    archive = zipfile.ZipFile(io.BytesIO(data))
    assert archive.read("a.csv") == b"abc"
    assert archive.read("SHA256SUMS").decode().splitlines() == [
        f"{hashlib.sha256(b'abc').hexdigest()}  a.csv",
        f"{hashlib.sha256(b'').hexdigest()}  b.csv",
    ]

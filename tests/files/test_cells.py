from datetime import date

import pytest

from ivrs.files import cells, dates, places
from ivrs.files.table import Column, read_table
from tests.files.samples import refusal, workbook


def column(parse, *written, delimiter="\t", **options):
    text = "".join(f"{cell}{delimiter}x\n" for cell in ("value", *written))
    table = read_table(text.encode(), [Column("value", parse, blank=True)], **options)
    return [row["value"] for row in table.rows]


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        (["1.250", "72", "-0.5", "1e-05", "NA"], ["1.25", "72", "-0.5", "0.00001", ""]),
        (["1,250", "72,5"], ["1.25", "72.5"]),
        (["1,250", "72.5"], ["1250", "72.5"]),
        (["1.250", "1.234,5", "1\xa0000"], ["1250", "1234.5", "1000"]),
        (["0,125", "−3"], ["0.125", "-3"]),
    ],
)
def test_a_column_shows_which_mark_is_its_decimal_point(written, meant):
    assert column(cells.number, *written) == meant


def test_a_number_that_could_be_one_or_a_thousand_is_refused():
    assert "could be 1.25 or 1250" in refusal(column, cells.number, "1,250", "3")
    assert "could be 1.25 or 1250" in refusal(column, cells.number, "1.250", delimiter=";")


@pytest.mark.parametrize("written", ["12 kg", "1,2,3", "inf", "1_000", "٣", "5%", "10²"])
def test_what_is_not_a_number_is_refused(written):
    assert "is not a number" in refusal(column, cells.number, written)


@pytest.mark.parametrize("written", ["1.5", "-1", "12345678901"])
def test_a_whole_number_has_no_fraction_or_sign(written):
    assert "not a whole number" in refusal(column, cells.whole_number, written)


def test_every_spelling_of_a_date_reads_the_same():
    written = [
        *("2035-12-31", "2035/12/31", "20351231", "31 Dec 2035", "31-DEC-2035", "31DEC2035"),
        *("December 31st, 2035", "31/12/2035", "31.12.2035", "2035-12-31 00:00:00", "49674"),
    ]
    assert column(dates.day, *written) == ["2035-12-31"] * len(written)


def test_one_date_can_settle_the_order_of_its_column():
    assert column(dates.day, "01/02/2035", "13/02/2035")[0] == "2035-02-01"
    assert column(dates.day, "01/02/2035", "02/13/2035")[0] == "2035-01-02"
    assert column(dates.day, "01/02/2035", date_order="month-first") == ["2035-01-02"]


@pytest.mark.parametrize(
    ("written", "cause"),
    [
        (["01/02/2035", "03/03/2035"], "could be day-first or month-first"),
        (["13/02/2035", "02/13/2035"], "both day-first and month-first"),
        (["31-Dec-35"], "two-digit year"),
        (["2035-02-29"], "not a day of the calendar"),
        (["Dec 2035"], "not a date"),
        (["2035"], "not a date"),
        (["0235-12-31"], "in the year 235"),
    ],
)
def test_a_date_is_never_guessed(written, cause):
    assert cause in refusal(column, dates.day, *written)


def test_a_column_that_excel_converted_only_in_part_is_refused():
    data = workbook(["expiry"], [date(2035, 1, 2)], ["13/02/2035"])
    message = refusal(read_table, data, [Column("expiry", dates.day)])
    assert message.startswith('Row 2: expiry "2035-01-02" may have had its day and month swapped')


def test_a_moment_keeps_as_much_as_was_given():
    written = ["2025-03-01", "1 Mar 2025 12:05 am", "2025-03-01T14:30:09Z", "2025-03-01 9:00 +01"]
    assert column(dates.moment, *written) == [
        "2025-03-01",
        "2025-03-01T00:05:00",
        "2025-03-01T14:30:09+00:00",
        "2025-03-01T09:00:00+01:00",
    ]


def test_a_choice_is_matched_whole_and_never_by_its_start():
    arm = cells.one_of(["Lev", "Lev+5FU"])
    assert column(arm, "LEV", "lev+5fu") == ["Lev", "Lev+5FU"]
    assert "Use one of: Lev, Lev+5FU" in refusal(column, arm, "Lev+")


def test_countries_are_read_by_name_or_code():
    written = ["NA", "UK", "United Kingdom", "usa", "Côte d’Ivoire", "The Netherlands", "Turkey"]
    assert column(places.country, *written) == ["NA", "GB", "GB", "US", "CI", "NL", "TR"]
    for unclear in ("N/A", "Korea", "-"):
        assert "not a country" in refusal(column, places.country, unclear)


def test_a_time_zone_needs_its_full_name():
    assert column(places.time_zone, "america/new york", "utc") == ["America/New_York", "UTC"]
    for short in ("EST", "GMT", "../etc/passwd"):
        assert "not a time zone" in refusal(column, places.time_zone, short)


@pytest.mark.parametrize(
    "written",
    ["+447700900123", "07700 900123", "0044 7700-900123", "+44 (0)7700 900123", "447700900123"],
)
def test_a_phone_number_is_read_in_any_form(written):
    assert places.phone(written, frozenset({"GB"})) == "+447700900123"


@pytest.mark.parametrize(
    ("written", "countries", "cause"),
    [
        ("4.477E+11", "GB", "lost digits"),
        ("07700 900123", "", "not clearly a number of one country"),
        ("0612345678", "FR NL", "not clearly a number of one country"),
        ("4915123456789", "AT", "not clearly a number of one country"),
        ("+44 7700", "GB", "too few or too many digits"),
        ("+44 20 7946 0000 ext 12", "GB", "not a phone number"),
    ],
)
def test_a_phone_number_is_never_guessed(written, countries, cause):
    with pytest.raises(cells.BadCell, match=cause):
        places.phone(written, frozenset(countries.split()))

"""What a heading says in brackets is heeded, or the file is refused. Faults name their cause."""

from datetime import UTC, datetime

import pytest

from ivrs.files import cells, dates
from ivrs.files.table import Column, read_table
from ivrs.protocol.units import names_another_unit
from ivrs.store.kits import Kit
from tests.files.samples import refusal
from tests.files.test_table import COLUMNS, HEADER, values
from tests.world import BLIND, OPEN


@pytest.mark.parametrize(
    ("unit", "same", "other"),
    [
        (
            "kg",
            ["kg", "Kilos", "kg, at day 0", "baseline", "day 1", "", "in clinic", "at 6 months"],
            ["lb", "g", "in lbs", "st", "lb, visit 1", "lb at day 0"],
        ),
        ("mmol/L", ["mmol/l", "fasting", "y/n"], ["mg/dL", "µmol/L"]),
        ("years", ["yrs", "y", "at entry"], ["months", "d"]),
        ("cm", ["cm"], ["in", "m", "ft"]),
        ("µmol/L", ["umol/L", "on day of entry"], ["mmol/L"]),
        ("kg/m²", ["kg/m2", "kg/m^2"], ["kg"]),
        ("bpm", ["beats/min"], []),
        ("", ["lb"], []),
    ],
)
def test_another_unit_is_told_from_a_remark(unit, same, other):
    assert [each for each in (*same, *other) if names_another_unit(each, unit)] == other


@pytest.mark.parametrize(
    ("note", "read"),
    [
        ("UTC", "2035-03-04T02:30:00"),
        ("date and time", "2035-03-04T02:30:00"),
        ("local time", "2035-03-04T02:30:00 local"),
        ("UTC+5:30", "2035-03-04T02:30:00+05:30"),
        ("utc + 2", "2035-03-04T02:30:00+02:00"),
        ("UTC–5", "2035-03-04T02:30:00-05:00"),
        ("CET, UTC+1", "2035-03-04T02:30:00+01:00"),
        ("Etc/GMT+5", "2035-03-04T02:30:00-05:00"),
        ("europe/paris", "2035-03-04T02:30:00+01:00"),
        ("UTC, as sent by site", "2035-03-04T02:30:00"),
        ("24-hour time", "2035-03-04T02:30:00"),
        ("DD-MM-YYYY HH:MM", "2035-03-04T02:30:00"),
        ("GMT-5", "2035-03-04T02:30:00-05:00"),
        ("America/New_York", "2035-03-04T02:30:00-05:00"),
    ],
)
def test_a_time_is_in_the_zone_that_its_heading_names(note, read):
    assert values(f'"at ({note})"\n2035-03-04 02:30'.encode(), [Column("at", dates.moment)]) == [
        [read]
    ]


@pytest.mark.parametrize(
    "note", ["EST", "IST", "UK time", "est", "MSK", "GMT/BST", "London", "Europe/Londn", "UTC+5.5"]
)
def test_a_zone_with_no_one_meaning_is_refused(note):
    data = f"at ({note})\n2035-03-04 02:30".encode()
    assert "names a time zone" in refusal(read_table, data, [Column("at", dates.moment)])
    assert values(data + b"-05:00", [Column("at", dates.moment)]) == [["2035-03-04T02:30:00-05:00"]]


def test_a_heading_can_give_the_order_of_a_date_but_not_another_meaning_to_a_code():
    for note, day in (("MM/DD/YYYY", "2035-03-04"), ("dd-mm-yyyy", "2035-04-03")):
        assert values(f"on ({note})\n03/04/2035".encode(), [Column("on", dates.day)]) == [[day]]
    smoker = [Column("smoker", cells.yes_no)]
    assert values(b"smoker (1=yes 0=no)\n1", smoker) == [["yes"]]
    assert "says that 1 is no" in refusal(read_table, b"smoker (1=no 2=yes)\n1", smoker)


def test_imported_allocations_heed_their_headings(world, load):
    world.set_up(OPEN)
    text = "subject,site,Randomised at (local time),arm,sex,Age ({})\n"
    text += "0001,01,2025-07-04 00:30,Observation,Male,58"
    assert (
        "another unit than the trial's" in load(world, "allocation", text.format("months")).stderr
    )
    assert "1 added" in load(world, "allocation", text.format("years")).stdout
    assert world.subjects()[0].main.randomised_at == datetime(2025, 7, 3, 23, 30, tzinfo=UTC)


@pytest.mark.parametrize("delimiter", ["\t", " ", ","])
def test_a_table_that_r_wrote_with_its_row_names_is_read(delimiter):
    lines = (("site", "name"), ("1", "01", "A B"), ("2", "02", "C"))
    text = "".join(delimiter.join(f'"{cell}"' for cell in line) + "\n" for line in lines)
    assert values(text.encode(), COLUMNS[:2]) == [["01", "A B"], ["02", "C"]]


def test_many_rows_with_one_fault_make_one_problem():
    rows = [f"{n},A,Atlantis," for n in range(2000)] + [f"x,A,FR,about {n}" for n in range(50)]
    lines = refusal(read_table, "\n".join([HEADER, *rows, "y,,FR,"]).encode(), COLUMNS).splitlines()
    assert [line.split(":")[0] for line in lines] == ["Row 2", "Row 2002", "Row 2052"]
    assert lines[0].endswith("The same goes for rows 3, 4, 5, 6, 7 and 1,994 more.")


def test_a_guessed_encoding_draws_a_warning_and_a_first_row_of_data_is_not_quoted():
    text = f"{HEADER}\n1,Třebíč,CZ,"
    assert "not UTF-8" in read_table(text.encode("cp1250"), COLUMNS).warnings[0]
    assert read_table(text.encode(), COLUMNS).warnings == []
    assert "Active" not in refusal(read_table, b"K101,Active\nK102,Placebo", COLUMNS)


def test_a_kit_that_expires_in_a_month_is_good_until_its_last_day(world, load):
    rows = [
        f"K{n},Placebo,{m}" for n, m in enumerate(["12/2035", "FEB2036", "2035-04", "June 2035"])
    ]
    text = "\n".join(["Medication number,Treatment description,Expiry", *rows])
    assert "4 added" in load(world.set_up(BLIND), "kit", text).stdout
    expiries = ["2035-12-31", "2036-02-29", "2035-04-30", "2035-06-30"]
    assert [str(kit.expiry) for kit in world.rows(Kit)] == expiries
    assert "not a day of the calendar" in load(world, "kit", text + "\nK9,Placebo,13/2035").stderr
    unknown = load(world, "kit", "code,Contents\nK9,Placebo").stderr
    assert '"Contents"' in unknown and '--column "arm=HEADING"' in unknown
    assert "another unit" in load(world, "kit", "code,arm,Buffer (weeks)\nK9,Placebo,2").stderr


ARM = Column("arm", synonyms=("treatment",), values=("Treatment", "Control"))


def test_an_arm_called_treatment_is_not_taken_for_a_heading():
    assert values(b"arm\nTreatment\nControl\nTreatment", [ARM]) == [
        ["Treatment"],
        ["Control"],
        ["Treatment"],
    ]
    assert values(b"id,Treatment\n1,Treatment", [ARM]) == [["Treatment"]]
    for data in (b"Treatment\nControl\nTreatment", b"1,Control\n2,Treatment\n3,Control"):
        assert "no header row" in refusal(read_table, data, [ARM])


def test_no_arm_or_pin_is_quoted_as_a_heading():
    columns = [Column("code"), ARM, Column("pin", optional=True, secret=True)]
    for data in (b"Female,Control\nMale,Other", b"arm,Control\ncode,K1", b"pin,246810\ncode,1"):
        said = refusal(read_table, data, columns)
        assert "Control" not in said and "246810" not in said


def test_a_column_with_no_heading_is_not_taken_for_row_names():
    data = b'"site","name"\n"01","Leeds","Ward 3"'
    assert "more cells than the header" in refusal(read_table, data, COLUMNS[:2])

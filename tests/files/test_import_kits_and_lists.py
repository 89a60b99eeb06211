from datetime import date

import pytest

from ivrs.store.kits import Kit
from ivrs.store.lists import ListSlot
from tests.files.samples import assert_faults
from tests.world import BLIND, OPEN

KITS = "code,arm,block,expiry,site\n"
SEALED_ENVELOPE = (
    "id,patientId,code,kitBlock,kitType,batch,expiryDate,expiryBuffer,kitStatus,dispensedVisit,"
    "location,siteId,dateUpdate,notes,siteName"
)
LISTED = OPEN[: OPEN.index("[method]")] + '[method]\nkind = "list"\n'


@pytest.fixture
def no_kits(world):
    return world.set_up(BLIND)


def test_imported_kits_are_dispensed_and_the_same_file_again_changes_nothing(no_kits, load):
    text = f"{KITS}0071,Verumab,1,31 Dec 2099,01\n0072,placebo,1,31/12/2099,01\nZ9,Placebo,2,,"
    assert "3 added" in load(no_kits, "kit", text).stdout
    result = no_kits.randomise("1001")
    assert result.kits == ({"Verumab": "0071", "Placebo": "0072"}[no_kits.subjects()[0].arm],)
    assert load(no_kits, "kit", text).output == "0 added, 0 updated, 3 unchanged.\n"
    assert_faults(load(no_kits, "kit", text.replace("0071", "71")), {2: "leading zeros"})


def test_a_changed_kit_is_left_alone_and_says_so(no_kits, load):
    load(no_kits, "kit", f"{KITS}K1,Placebo,1,2099-01-01,01")
    assert "never changes a kit" in load(no_kits, "kit", f"{KITS}K1,Placebo,1,2099-01-01,02").stderr
    assert_faults(load(no_kits, "kit", f"{KITS}K1,Verumab,1,2099-01-01,01"), {2: "another arm"})


def test_a_preview_of_kits_shows_neither_arms_nor_the_files_order(no_kits, load):
    text = f"{KITS}K2,Placebo,7,2099-01-01,01\nK1,Verumab,7,2099-01-01,01"
    result = load(no_kits, "kit", text, "--dry-run")
    assert result.stdout.split()[:6] == ["code", "expiry", "site", "K1", "2099-01-01", "01"]
    assert not no_kits.rows(Kit)


def test_every_bad_kit_is_listed(no_kits, load):
    rows = "K1,Placebo,1,,01\nk1,Placebo,1,,01\n1.2E+10,Placebo,1,,\nK4,,1,,\nK5,Placebo,,,\n"
    rows += "K6,Plasebo,1,,\nK7,Placebo,1,01/02/2035,\nK8,Placebo,1,,9"
    faults = ["twice", "lost digits", "arm is empty", "block is empty", "not known", "day-first"]
    assert_faults(load(no_kits, "kit", KITS + rows), dict(enumerate([*faults, 'no site "9"'], 3)))
    assert not no_kits.rows(Kit)


def test_the_order_of_day_and_month_can_be_stated(no_kits, load):
    load(no_kits, "kit", f"{KITS}K1,Placebo,1,01/02/2035,", "--dates", "month-first")
    assert no_kits.rows(Kit)[0].expiry == date(2035, 1, 2)


def test_sealed_envelopes_columns_are_read_with_an_arm_beside_them(no_kits, load):
    rows = [
        "1,3,SG6,1,,L7,2035-12-12,7,Dispensed,Randomisation,Site,02,2016-07-14 17:02:24,,Auckland",
        "2,,ZD4,2,,,2035-12-12,0,New,,Site,,,Keep cold,",
        "3,,XB3,2,,,,0,Unmade,,Manufacturer,,,,",
    ]
    assert "unblinded list" in load(no_kits, "kit", "\n".join([SEALED_ENVELOPE, *rows])).stderr
    text = f"{SEALED_ENVELOPE},treatment\n" + "".join(f"{row},Placebo\n" for row in rows)
    assert_faults(load(no_kits, "kit", text.replace(",02,", ",01,")), {2: '"Exeter" here'})
    assert_faults(load(no_kits, "kit", text.replace("Dispensed", "New")), {2: "has a subject"})
    load(no_kits, "kit", text)
    assert [
        (k.code, k.block, k.batch, k.buffer, k.status, k.location, bool(k.site_id), k.notes)
        for k in no_kits.rows(Kit)
    ] == [
        ("SG6", 1, "L7", 7, "Dispensed", "Site", True, ""),
        ("XB3", 2, "", 0, "Unmade", "Manufacturer", False, ""),
        ("ZD4", 2, "", 0, "New", "Site", False, "Keep cold"),
    ]


def test_a_list_is_used_in_order_and_a_longer_edition_extends_it(world, load):
    text = "Arm,Sex,Age\nLevamisole,female,>=60\nObservation,Male,<60\nObservation,Female,60+\n"
    assert "2 of the 4 strata have no list" in load(world.set_up(LISTED), "list", text).stderr
    assert "0 added" in load(world, "list", text).stdout
    longer = load(world, "list", text + "Levamisole,Female,60+")
    assert "1 added" in longer.stdout
    assert "replace none" in longer.stderr
    arms = [world.randomise(subject).arm for subject in ("1001", "1002", "1003")]
    assert arms == ["Levamisole", "Observation", "Levamisole"]


def test_a_redcap_table_is_read_once_its_codes_are_explained(world, load):
    by_site = LISTED.replace('name = "age"\ncuts = [60]', 'name = "site"')
    text = (
        "redcap_randomization_number,redcap_randomization_group,gender,redcap_data_access_group,,\n"
        ",2,0,1330,,NOTES:\n,1,0,1330,,Leave the first row as it is\n,,,,,0 is Female\n"
    )
    world.set_up(by_site)
    assert 'no "sex" column' in load(world, "list", text).stderr
    options = ["--column", "sex=gender"]
    assert_faults(load(world, "list", text, *options), dict.fromkeys([2, 3], "--code arm:CODE="))
    for code in ("arm:1=Observation", "arm:2=Levamisole", "sex:0=Female", "site:1330=01"):
        options += ["--code", code]
    assert "2 added" in load(world, "list", text, *options).stdout
    assert [world.randomise(s).arm for s in ("1001", "1002")] == ["Levamisole", "Observation"]


def test_a_list_that_was_sorted_by_arm_is_refused(world, load):
    text = "sex,age,arm\n" + "Male,<60,Levamisole\n" * 14 + "Male,<60,Observation\n" * 7
    assert_faults(load(world.set_up(LISTED), "list", text), {2: "sorted by arm"})
    assert not world.rows(ListSlot)

import re

import pytest

from ivrs.errors import Denied
from ivrs.files import imports
from ivrs.store.audit import AuditEntry
from ivrs.store.people import Person, Posting
from ivrs.store.sites import Site
from tests.files.samples import actor, assert_faults, exported, workbook
from tests.world import OPEN, PIN, both_databases

SITES = "site,name,country,timezone,recruiting\n"
USERS = "number,name,email,mobile,fax,role,sites,pin\n"


def user(world, number):
    (person,) = world.rows(Person, number=number)
    return person


@both_databases
def test_imported_sites_are_exported_in_the_same_columns_and_read_back_unchanged(world, load):
    sheet = workbook(
        ["Site ID", "Site name", "Country", "Time zone", "Recruiting"],
        ["01", "=Hôpital Nord", "France", "europe/paris", "Y"],
        [2, "Windhoek", "NA", "Africa/Windhoek", False],
        adjust=lambda sheet: setattr(sheet["B2"], "data_type", "s"),
    )
    assert load(world.load(OPEN), "site", sheet).stdout == "2 added, 0 updated, 0 unchanged.\n"
    text = world.ivrs("export", "colon", "sites").stdout
    assert (
        text == f"{SITES}2,Windhoek,NA,Africa/Windhoek,no\n01,'=Hôpital Nord,FR,Europe/Paris,yes\n"
    )
    trail = len(world.rows(AuditEntry))
    assert load(world, "site", text).stdout == "0 added, 0 updated, 2 unchanged.\n"
    assert len(world.rows(AuditEntry)) == trail


def test_one_bad_site_stops_them_all_and_each_is_listed(open_trial, load):
    rows = (
        "04,Oslo,NO,Europe/Oslo,\n1,Exeter,GB,UTC,\n05,Rome,IT,CET,\n04,Bergen,NO,UTC,\n6,X,,UTC,"
    )
    faults = {3: 'stored "01" only in leading zeros', 4: "time zone", 5: "twice", 6: "country"}
    assert_faults(load(open_trial, "site", SITES + rows), faults)
    assert len(open_trial.rows(Site)) == 3


def test_a_file_without_the_recruiting_column_does_not_reopen_a_site(open_trial, load):
    load(open_trial, "site", "site,name,country,timezone\n03,Lyon Sud,FR,Europe/Paris")
    lyon = exported(open_trial, "sites")[2]
    assert (lyon["name"], lyon["recruiting"]) == ("Lyon Sud", "no")


def test_a_dry_run_previews_without_pins_and_stores_nothing(open_trial, load):
    trail = len(open_trial.rows(AuditEntry))
    rows = "7,Ann Lee,,07700 900123,,investigator,01,246802\n8,Bo Wu,,,,admin,,"
    result = load(open_trial, "user", USERS + rows, "--dry-run")
    assert "+447700900123" in result.stdout
    assert "2 added" in result.stdout
    assert "246802" not in result.output
    assert "PIN" not in result.output
    assert not open_trial.rows(Person, number="7")
    assert len(open_trial.rows(AuditEntry)) == trail


def test_a_generated_pin_is_shown_once_and_works_on_the_phone(open_trial, load):
    text = f"{USERS}007,Ann Lee,Ann@Example.org,021 123 4567,,Investigator,02,\n"
    (pin,) = re.findall(r"007 +Ann Lee +(\d+)", load(open_trial, "user", text).stdout)
    assert user(open_trial, "007").mobile == "+64211234567"
    assert load(open_trial, "user", text).stdout == "0 added, 0 updated, 1 unchanged.\n"
    assert "randomise" in open_trial.dial().press("007#", f"{pin}#").lower()


def test_an_import_never_resets_a_pin_nor_clears_a_column_that_it_lacks(open_trial, load):
    result = load(open_trial, "user", "number,name,role,pin\n103,Mia Ash,investigator,111222")
    assert "never changes a known person's PIN" in result.stderr
    mia = user(open_trial, "103")
    sites = open_trial.rows(Posting, person_id=mia.id)
    assert (mia.name, mia.email, len(sites)) == ("Mia Ash", "mia@example.org", 3)
    assert open_trial.gateway.keys.matches(mia.pin_hash, PIN)


def test_every_bad_user_is_listed_and_no_pin_is_repeated(open_trial, load):
    rows = [
        "1,Fine,,,,admin,,",
        "2,Lost zero,,,,admin,,98765",
        "3,No site,,,,investigator,1,",
        "4,Two countries,,07700 900123,,admin,,",
        "5,Excel,,4.477E+11,,admin,,",
        "6,Typo,,,,investigater,01,",
        "7,Taken,ada@example.org,,,admin,,",
    ]
    result = load(open_trial, "user", USERS + "\n".join(rows))
    faults = ["leading zero", 'no site "1"', "country code", "lost digits", "role", "somebody else"]
    assert_faults(result, dict(enumerate(faults, 3)))
    assert "98765" not in result.output
    assert not open_trial.rows(Person, number="1")


def test_a_pin_shorter_than_its_neighbours_is_pointed_out(open_trial, load):
    rows = [[n, f"P{n}", "admin", pin] for n, pin in enumerate([58204716, 8204716, 73920461], 1)]
    result = load(
        open_trial, "user", workbook(["number", "name", "role", "pin"], *rows), "--dry-run"
    )
    assert "shorter than the others in row 3" in result.stderr


def test_an_import_is_denied_before_the_file_is_even_read(blind_trial):
    barred = {
        "101": (imports.import_sites, imports.import_users, imports.import_allocations),
        "201": (imports.import_kits, imports.import_list),
    }
    for number, importers in barred.items():
        for importer in importers:
            with pytest.raises(Denied):
                importer(blind_trial.gateway, actor(blind_trial, number), b"", imports.Options())


def test_a_missing_file_or_trial_is_named(open_trial, load, tmp_path):
    assert "Cannot read" in open_trial.ivrs("site", "import", "colon", tmp_path / "none").stderr
    open_trial.trial = "colom"
    assert 'no trial "colom"' in load(open_trial, "site", f"{SITES}1,A,GB,UTC,").stderr


def test_an_address_is_kept_on_one_line_and_exported_only_once_a_site_has_one(open_trial, load):
    heading, lyon = "site,name,country,timezone,Delivery address\n", "03,Lyon,FR,Europe/Paris,"
    assert_faults(load(open_trial, "site", heading + lyon + "x" * 501), {2: "address has over 500"})
    load(open_trial, "site", heading + lyon + '"Pharmacie,\n5 rue Bichat,\nLyon"')
    load(open_trial, "site", heading + lyon)
    text = open_trial.ivrs("export", "colon", "sites").stdout
    assert text.startswith(SITES[:-1] + ",address\n")
    assert text.endswith(',"Pharmacie, 5 rue Bichat, Lyon"\n')
    assert load(open_trial, "site", text).stdout == "0 added, 0 updated, 3 unchanged.\n"

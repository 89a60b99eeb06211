import pytest

from ivrs.errors import Denied
from ivrs.files.imports import Options, import_allocations
from tests.files.samples import actor, assert_faults, exported
from tests.world import OPEN, both_databases

HEADER = "subject,site,randomised_at,arm,sex,age,in_error\n"
EARLIER = (
    f"{HEADER}0002,02,2025-03-02,Observation,Female,60+,\n"
    "0001,01,2025-03-01 09:30,Observation,female,71,no\n"
    "0003,01,2025-03-03 09:30+01:00,Levamisole,Female,65,yes\n"
)


@both_databases
def test_minimisation_carries_on_from_imported_allocations(world, load):
    world.set_up(OPEN.replace(", ratio = 2", ""))
    assert "3 added" in load(world, "allocation", EARLIER).stdout
    assert not world.outbox()
    assert load(world, "allocation", EARLIER).stdout == "0 added, 0 updated, 3 unchanged.\n"
    world.randomise("0004")
    rows = exported(world, "allocations", "--unblinded")
    assert [(r["subject"], r["randomised_at"], r["channel"], r["manual"]) for r in rows[:3]] == [
        ("0001", "2025-03-01T09:30:00Z", "import", "yes"),
        ("0002", "2025-03-01T11:00:00Z", "import", "yes"),
        ("0003", "2025-03-03T08:30:00Z", "import", "yes"),
    ]
    # Both factors stand at 2 and 0, and weigh 3 in all: the ranges would become 3 or 1.
    assert (float(rows[3]["score_1"]), float(rows[3]["score_2"])) == (9, 3)
    assert not world.problems()


def test_every_bad_allocation_is_listed_and_none_is_kept(open_trial, load):
    open_trial.randomise("0009")
    rows = [
        "0001,01,2025-03-01,Observation,Female,71",
        "0001,01,2025-03-02,Observation,Female,71",
        "2,01,2025-03-01,Observation,Female,71",
        "0003,1,2025-03-01,Observation,Female,71",
        "0004,01,2125-03-01,Observation,Female,71",
        "0005,01,2025-03-01,Observation,1,71",
        "0006,01,2025-03-01,Observation,Female,7",
        "0009,02,2025-03-01,Observation,Male,64",
    ]
    faults = ["twice", "subject:", "no site", "randomised_at:", "--code sex:", "age:", "site, date"]
    assert_faults(
        load(open_trial, "allocation", HEADER + "\n".join(rows)), dict(enumerate(faults, 3))
    )
    assert len(open_trial.subjects()) == 1
    assert not open_trial.problems()


def test_a_trial_can_move_between_installations_by_its_export(open_trial, make_world, load):
    for subject, age in (("0001", "30"), ("0002", "80")):
        open_trial.randomise(subject, age=age)
    other = make_world().set_up(OPEN)
    load(other, "allocation", open_trial.ivrs("export", "colon", "allocations").stdout)
    before, after = (exported(each, "allocations") for each in (open_trial, other))
    assert after == [row | {"channel": "import", "manual": "yes"} for row in before]


def test_a_blinded_administrator_imports_by_kit_but_never_by_arm(blind_trial):
    def run(column, value, confirmed=True, **options):
        text = f"subject,site,date,sex,age,{column}\n0001,01,2025-03-01,Male,40,{value}"
        who = actor(blind_trial, "201", confirmed)
        return import_allocations(blind_trial.gateway, who, text.encode(), Options(**options))

    assert run("kit", "C01X1", confirmed=False, dry_run=True).added == 1
    with pytest.raises(Denied, match="password again"):
        run("kit", "C01X1", confirmed=False)
    assert run("kit", "c01x1").added == 1
    assert blind_trial.subjects()[0].arm == "Placebo"
    for guess in ("Placebo", "Verumab"):
        with pytest.raises(Denied):
            run("arm", guess)
    assert not blind_trial.problems()

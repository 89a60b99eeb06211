"""Archives that somebody has altered, and whose checksums they have made good again."""

import hashlib
from contextlib import closing

import pytest

from ivrs.actions.allocation import envelopes
from ivrs.actions.identity.people import save_people
from ivrs.store import schema
from tests.archive.stranger import Archive, by_hand, closed, eventful
from tests.world import BLIND, SEED, World, person, settings_for

pytestmark = pytest.mark.slow

FILE = "trial-files/version-1.toml"
LAST = {"subject": "1030"}
OTHER_SEED = bytes(range(1, 33))


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    """Blinded and supplied by a pharmacy, so that neither its trail nor any kit tells an arm."""
    folder = tmp_path_factory.mktemp("sound")
    schema.upgrade(settings := settings_for(folder / "data"))
    with closing((world := World(settings)).gateway):
        world.set_up(BLIND + '[kits]\nsupply = "pharmacy"\n')
        with world.acting() as (work, actor):
            save_people(work, actor, [person("502", "Pat Lowe", "pharmacist", "02")])
        eventful(world).do(None, envelopes.issue, "01", 2)
        by_hand(world, "1901", envelope=2)
        return Archive.of(closed(world), folder)


def swap_arm(archive, where):
    (row,) = archive.rows("events.csv", **where)
    other = {"1": ("Placebo", "2"), "2": ("Verumab", "1")}[row["virtual_arm"]]
    everywhere(archive, where, arm=other[0], virtual_arm=other[1])


def everywhere(archive, where, **values):
    for name in ("events.csv", "allocations.csv"):
        archive.edit(name, where, **values)


def choose_the_draw(archive):
    """To one that does give the other arm."""
    (row,) = archive.rows("events.csv", **LAST)
    swap_arm(archive, LAST)
    everywhere(archive, LAST, draw={"1": "0.999", "2": "0.001"}[row["virtual_arm"]])


def call_it_manual(archive):
    swap_arm(archive, LAST)
    archive.edit("events.csv", LAST, how="manual")
    archive.edit("allocations.csv", LAST, manual="yes")


def another_seed(archive, *files):
    archive.write("seed.txt", OTHER_SEED.hex())
    for name in files:
        archive.replace(name, *(hashlib.sha256(each).hexdigest() for each in (SEED, OTHER_SEED)))


def drop(archive, where):
    archive.edit("events.csv", where)
    for place, row in enumerate(archive.rows("events.csv"), 1):
        if row["event"] != str(place):
            archive.edit("events.csv", row, event=str(place))


def swap_subjects(archive):
    """Each then has the other's arm, though every draw is as it was."""
    first, second = (archive.rows("events.csv", arm=a)[1] for a in ("Verumab", "Placebo"))
    for one, other in ((first, second), (second, first)):
        everywhere(archive, {"number": one["number"]}, subject=other["subject"])


def in_the_data(column, value):
    def doctor(archive):
        archive.edit("allocations.csv", LAST, **{column: value})

    return doctor, f"allocations.csv differs from the events in {column}"


DOCTORING = {
    "two subjects swapped": (swap_subjects, "differs from its entry in the audit trail"),
    "a time": (
        lambda a: a.edit("events.csv", LAST, at="2030-01-01T00:00:00Z"),
        "differs from its entry in the audit trail",
    ),
    "a day": (
        lambda a: a.edit("events.csv", LAST, day="2030-01-01"),
        "differs from its entry in the audit trail",
    ),
    "more than was corrected": (
        lambda a: a.edit(
            "events.csv", {"kind": "correction", "subject": "1002"}, answer_consent="no"
        ),
        "changes more than its entry in the audit trail",
    ),
    "an answer in the data": in_the_data("age", "18"),
    "a site in the data": in_the_data("site", "03"),
    "a time in the data": in_the_data("randomised_at", "2030-01-01T00:00:00Z"),
    "a level gone from the data": in_the_data("factor_age", ""),
    "a probability in the data": in_the_data("probability_1", "0.123"),
    "a score in the data": in_the_data("score_2", "99"),
    "an arm": (lambda a: swap_arm(a, LAST), "subject 1030): arm should be"),
    "a draw": (choose_the_draw, "subject 1030): draw should be"),
    "made manual": (call_it_manual, "differs from its entry in the audit trail"),
    "an envelope": (lambda a: swap_arm(a, {"subject": "1901"}), "Envelope 2 of site 01 held"),
    "the data": (
        lambda a: a.edit("allocations.csv", LAST, arm="Other"),
        "allocations.csv differs from the events in arm",
    ),
    "a level": (
        lambda a: a.edit("events.csv", LAST, level_age="<50"),
        "the level of age should be",
    ),
    "an answer": (
        lambda a: a.edit("events.csv", LAST, answer_consent="no"),
        "differs from its entry in the audit trail",
    ),
    "the arms on offer": (
        lambda a: a.edit("events.csv", LAST, available='["Placebo", "Verumab"]'),
        "other arms should have been available",
    ),
    "a period": (lambda a: a.edit("events.csv", LAST, period="2"), "the wrong version or period"),
    "a subject gone": (lambda a: drop(a, {"subject": "1901"}), "is missing from the events"),
    "an error gone": (lambda a: drop(a, {"kind": "error"}), "scores should be"),
    "the method": (lambda a: a.replace(FILE, "0.8", "0.75"), "probabilities should be"),
    "a weight": (lambda a: a.replace(FILE, "weight = 2", "weight = 3"), "scores should be"),
    "no trial file": (lambda a: a.write(FILE, None), "version-1.toml is missing"),
    "no events": (lambda a: a.write("events.csv", ""), "The archive cannot be read"),
    "no seed": (lambda a: a.write("seed.txt", None), "There should be a seed.txt"),
    "the seed": (another_seed, "The seed does not match the commitment"),
    "its commitment too": (
        lambda a: another_seed(a, "trial.csv"),
        "The commitment is not the one in the audit trail",
    ),
    "and the trail": (lambda a: another_seed(a, "trial.csv", "audit.csv"), "draw should be"),
}


@pytest.mark.parametrize("what", DOCTORING)
def test_a_doctored_archive_fails_though_its_checksums_are_good(what, sound, tmp_path):
    doctor, expected = DOCTORING[what]
    doctor(archive := sound.copy(tmp_path / "copy"))
    said = archive.fails()
    assert expected in said
    assert "checksum" not in said


def test_a_file_that_is_changed_or_unlisted_fails_the_checksums(sound, tmp_path):
    archive = sound.copy(tmp_path / "copy")
    (archive.folder / "sites.csv").write_text(archive.text("sites.csv") + " ")
    lines = archive.text("SHA256SUMS").splitlines(keepends=True)
    (archive.folder / "SHA256SUMS").write_text("".join(x for x in lines if "events" not in x))
    said = archive.fails()
    assert "sites.csv is missing, or does not match its checksum." in said
    assert "events.csv has no checksum." in said


def test_the_commitment_that_somebody_kept_is_compared(sound):
    kept = hashlib.sha256(SEED).hexdigest()
    assert "sent out" not in sound.passes(sound.folder, kept.upper())
    assert "not the one that you gave" in sound.fails(sound.folder, kept[::-1])

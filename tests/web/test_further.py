"""Trials that change, through the forms of the web view."""

import io
import re

from ivrs.store.kits import Dispensing, Kit
from tests import staged as fixtures
from tests.staged import LIST, SECRET_ARMS, STAGED, allocations, enrol, hours_ago, maintain, staged
from tests.web.test_blind import content
from tests.web.visitors import ADMIN, INVESTIGATOR, PHARMACIST, STATISTICIAN, Clock, visitor
from tests.web.visitors import review as review_of
from tests.world import OPEN

MAINTENANCE = "subjects/1/randomise?randomisation=maintenance"


fresh, trial = fixtures.fresh, fixtures.trial


def kits_in(world, name):
    codes = {kit.id: kit.code for kit in world.rows(Kit)}
    return [codes[each.kit_id] for each in world.rows(Dispensing, randomisation=name)]


def test_one_form_makes_two_allocations_among_the_arms_that_it_showed(trial):
    form = visitor(trial, INVESTIGATOR).get("randomise")
    assert "Answer this only if Stroke is yes." in form.text
    required = set(re.findall(r'name="(q_\w+)"[^>]* required', form.html))
    assert required == {"q_bleeding", "q_stroke"}
    entry = {"subject": "1001", "q_bleeding": "yes", "q_stroke": "yes", "q_kidneys": "yes"}
    assert form.submit(**entry).status == 422
    assert "at most 48 hours ago" in form.submit(**entry, q_onset=hours_ago(trial, 50)).text
    review = form.submit(**entry, q_onset=hours_ago(trial, 3))
    assert "07:30" in review.text
    assert "Available arms Usual care or Aspirin" in review.text
    assert not re.search("|".join(SECRET_ARMS), review.html)

    result = review.confirm(step="confirm")
    (made,) = allocations(trial, "main")
    assert made.available == ["Usual care", "Aspirin"]
    assert made.answers["onset"] == "2031-07-14T07:30+01:00"
    assert f"Allocation {made.arm}" in result.text
    assert kits_in(trial, "fluids")[0] in result.text
    assert result.text.count("Do not tell the patient") == 1


def test_a_skip_is_foretold_and_told_and_an_unasked_answer_is_dropped(trial):
    form = visitor(trial, INVESTIGATOR).get("randomise")
    review = form.submit(subject="1001", q_bleeding="no", q_stroke="no", q_onset="never")
    assert "Fluids This randomisation will be skipped" in review.text
    assert "Onset" not in review.text
    assert "Fluids Skipped" in review.confirm(step="confirm").text
    assert allocations(trial, "main")[0].answers == {"bleeding": "no", "stroke": "no"}
    assert allocations(trial, "fluids") == []


def test_a_review_whose_offer_no_longer_stands_allocates_nothing(trial):
    early = STAGED.replace('{ bleeding = "no" }', "{ onset = { below = 4 } }")
    trial.load(early, "Heparin must be early", new_period=True)
    entry = {"subject": "1001", "q_bleeding": "no", "q_stroke": "yes", "q_kidneys": "yes"}
    form = visitor(trial, INVESTIGATOR).get("randomise")
    review = form.submit(**entry, q_onset=hours_ago(trial, 3.9))
    assert "Usual care, Aspirin or Heparin" in review.text
    trial.gateway.clock.advance(minutes=10)
    refused = review.confirm(step="confirm")
    assert (refused.status, trial.subjects()) == (422, [])
    assert "arms Usual care or Aspirin" in refused.submit().text


def test_a_twin_is_given_the_first_ones_arm(trial):
    first = enrol(trial)
    form = visitor(trial, INVESTIGATOR).get("randomise")
    entry = {"subject": "1002", "q_bleeding": "no", "q_stroke": "no"}
    assert form.submit(**entry, sibling="1999").status == 422
    review = form.submit(**entry, sibling="1001")
    assert "Twin of Subject 1001" in review.text
    assert first.arm in review.confirm(step="confirm").text
    assert allocations(trial, "main")[1].sibling_id == first.subject_id
    assert "Twin of 1001" in form.visitor.get("subjects/2").text


def test_a_further_randomisation_is_made_once_however_often_it_is_sent(trial):
    enrol(trial)
    ines = visitor(trial, INVESTIGATOR)
    assert "Randomise: Maintenance" in ines.get("subjects/1").text
    assert "Maintenance Exercise" in ines.get("subjects/1/randomise").text
    form = ines.get(MAINTENANCE)
    assert "must be Complete or Partial" in form.submit(q_response="None", q_ward="Elm").text
    review, rival = (form.submit(q_response="Partial", q_ward="Elm") for _ in range(2))
    assert review.submit(step="confirm", password="wrong").status in (403, 422)
    assert allocations(trial, "maintenance") == []
    first, again = (review.confirm(step="confirm") for _ in range(2))
    (kit,) = kits_in(trial, "maintenance")
    assert first.text == again.text
    assert kit in first.text
    assert kits_in(trial, "fluids")[0] not in first.text
    assert "already randomised" in rival.confirm(step="confirm").text
    assert len(allocations(trial, "maintenance")) == 1
    assert "Randomise: Maintenance" not in ines.get("subjects/1").text
    assert ines.get("subjects/1/randomise?randomisation=nosuch").status == 404


def test_a_subject_who_is_too_late_is_told_so_and_can_be_entered_by_hand(trial):
    enrol(trial)
    at = hours_ago(trial, 0)
    trial.gateway.clock.advance(days=22)
    ada = visitor(trial, ADMIN)
    late = ada.get(MAINTENANCE)
    assert "q_response" not in late.html
    assert "4 Aug 2031" in late.text
    kit = trial.rows(Kit, arm="Placebo")[0].code
    form = ada.get("subjects/1/manual?randomisation=maintenance")
    assert 'name="arm"' not in form.html
    review = form.submit(q_response="Complete", at=at, kit=kit, reason="Outage")
    assert allocations(trial, "maintenance") == []
    assert kit in review.confirm(step="confirm").text
    assert [(a.arm, a.manual) for a in allocations(trial, "maintenance")] == [("Placebo", True)]


def test_answers_are_corrected_and_errors_marked_by_randomisation(trial):
    enrol(trial), maintain(trial)
    ada = visitor(trial, ADMIN)
    form = ada.get("subjects/1/correct?randomisation=maintenance")
    record = form.confirm(q_response="Complete", reason="Scan")
    assert "Response from Partial to Complete" in record.text
    assert "Ward Elm" in record.text
    assert "Elm" not in visitor(trial, PHARMACIST).get("subjects/1").text
    record = ada.get("subjects/1/correct").confirm(q_bleeding="yes", reason="Notes")
    assert re.search("note warn[^<]*Heparin would not have been offered", record.html)
    assert "Onset from" not in record.text
    record = ada.get("subjects/1/correct").confirm(q_stroke="no", reason="Notes")
    assert "07:30 to Not given" in record.text

    marked = ada.get("subjects/1/error?randomisation=maintenance").confirm(reason="Wrong notes")
    assert marked.text.count("Wrong notes”") == 2  # on its own card, and in the history
    assert not trial.subjects()[0].in_error
    assert "Randomised In error" in ada.get("subjects").rows[0]
    assert ada.get("subjects/1/error?randomisation=exercise").status == 404


def test_another_kit_is_of_the_randomisation_that_was_chosen(trial):
    enrol(trial), maintain(trial)
    ines = visitor(trial, INVESTIGATOR)
    assert "which randomisation?" in ines.get("subjects/1/kit").text
    assert ines.get("subjects/1/kit?randomisation=main").status == 409
    result = ines.get("subjects/1/kit?randomisation=maintenance").confirm(reason="Visit")
    (fluids,), (first, second) = kits_in(trial, "fluids"), kits_in(trial, "maintenance")
    assert [kit in result.text for kit in (fluids, first, second)] == [False, False, True]
    listed = visitor(trial, STATISTICIAN).get("kits?randomisation=fluids").rows
    assert {row[1] for row in listed} == {"Saline", "Albumin"}


def test_one_treatment_can_be_unblinded_alone(trial):
    enrol(trial), maintain(trial)
    (fluids,), (maintenance,) = allocations(trial, "fluids"), allocations(trial, "maintenance")
    ada, order = visitor(trial, ADMIN), {"recipient": "caller", "reason": "Rash"}
    told = ada.get("subjects/1/unblind").confirm(**order, treatment="maintenance").text
    assert (maintenance.arm in told, fluids.arm in told) == (True, False)
    assert "for maintenance alone" in ada.get("subjects/1").text
    told = ada.get("subjects/1/unblind").confirm(**order).text
    assert (maintenance.arm in told, fluids.arm in told) == (True, True)


def test_a_list_is_uploaded_for_its_own_randomisation(trial):
    enrol(trial), enrol(trial, "1002")
    form = visitor(trial, STATISTICIAN).get("uploads/list")
    preview = form.submit(file=(io.BytesIO(LIST.encode()), "list.csv"))
    assert "6 added" in preview.confirm().text
    ines = visitor(trial, INVESTIGATOR)
    review = ines.get("subjects/1/randomise?randomisation=exercise").submit()
    assert "Available arms Walking or Rest" in review.text
    assert "Allocation Rest" in review.confirm(step="confirm").text
    (row,) = ines.get("subjects?randomisation=exercise").rows
    assert (row[1], row[6:9]) == ("1001", ["Randomised", "", "Rest"])


def test_the_statistician_withdraws_what_is_left_of_a_further_list(trial):
    enrol(trial), enrol(trial, "1002")
    sam, ines = visitor(trial, STATISTICIAN), visitor(trial, INVESTIGATOR)
    sam.get("uploads/list").submit(file=(io.BytesIO(LIST.encode()), "list.csv")).confirm()
    ines.get("subjects/1/randomise?randomisation=exercise").submit().confirm(step="confirm")
    assert ines.get("list/withdraw").status == 403
    assert "withdrawn: 5." in sam.get("list/withdraw").confirm(reason="The wrong file").text
    again = sam.get("uploads/list").submit(file=(io.BytesIO(LIST.encode()), "list.csv"))
    assert "5 added" in again.confirm().text
    assert trial.problems() == []


def test_the_statistician_replaces_ratios_that_the_trial_team_cannot_read(trial):
    enrol(trial)
    form = visitor(trial, STATISTICIAN).get("ratios")
    assert "Usual care" in form.text
    text = STAGED.replace('"Aspirin"', '"Aspirin"\nratio = 7.3125').replace("\n", "\r\n")
    other = form.confirm(file=text.replace("max = 48", "max = 72"), reason="Interim")
    assert "Only ratios can be changed" in other.text
    assert form.confirm(file="not [a file", reason="Interim").status == 422
    assert "Period 2 of main begins" in form.confirm(file=text, reason="Interim").text
    assert "has changed since" in form.confirm(file=STAGED, reason="Stale").text
    enrol(trial, "1002")
    ada = visitor(trial, ADMIN)
    assert "Trial period 2" in ada.get("subjects/2").text
    for path in ("subjects/2", "audit", "overview", "supply", "randomise/manual"):
        assert "3125" not in ada.get(path).text, path


def test_a_closed_arm_is_not_offered_but_stays_on_its_subjects_pages(trial):
    ada, entry = visitor(trial, ADMIN), {"site": "01", "q_bleeding": "no", "q_stroke": "no"}
    manual = entry | {"subject": "1001", "at": hours_ago(trial, 0), "reason": "Outage"}
    ada.get("randomise/manual").submit(**manual, arm="Aspirin").confirm(step="confirm")
    trial.load(STAGED.replace('"Aspirin"', '"Aspirin"\nclosed = true'), "Futile", new_period=True)
    assert "Arm Aspirin Since closed" in ada.get("subjects/1").text
    assert "Aspirin (closed)" in ada.get("randomise/manual").text
    assert "arms Usual care or Heparin" in ada.get("randomise").submit(**entry, subject="1002").text


def test_swapping_the_blinded_arms_changes_no_page_of_the_blinded(make_world):
    def seen(arms):
        world, names = make_world(), dict(zip(SECRET_ARMS, arms, strict=True))
        world.gateway.clock = Clock()
        staged(world, re.sub("|".join(names), lambda found: names[found[0]], STAGED), arms)
        enrol(world)
        ada = visitor(world, ADMIN)
        pages = [ada.get(MAINTENANCE), ada.get("subjects/1/manual?randomisation=maintenance")]
        pages.append(pages[0].submit(q_response="Partial", q_ward="Elm"))
        pages.append(pages[-1].confirm(step="confirm"))
        correcting = ada.get("subjects/1/correct?randomisation=maintenance")
        pages += [correcting, correcting.confirm(q_response="Complete", reason="Scan")]
        ends = ("result", "unblind", "kit", "kit?randomisation=fluids", "randomise", "manual")
        pages += [ada.get(f"subjects/1/{end}") for end in ends]
        pages += map(ada.get, ("subjects", "subjects?sort=arm", "kits", "supply", "overview", "/"))
        assert {page.status for page in pages} == {200}
        assert world.problems() == []
        unblinded = visitor(world, PHARMACIST).get("subjects").rows[0][6:8]
        assert unblinded == [allocations(world, name)[0].arm for name in ("fluids", "maintenance")]
        return [content(page.response.data) for page in pages], unblinded

    (one, arms), (other, swapped) = map(
        seen, (SECRET_ARMS, ("Albumin", "Saline", "Placebo", "Verumab"))
    )
    assert one == other
    assert not re.search("|".join(SECRET_ARMS).encode(), b"".join(one))
    assert set(arms).isdisjoint(swapped)


def test_a_factorial_with_a_pharmacy_joins_on_an_arm_until_its_limit(world):
    joined = """
        [[randomisations]]
        name = "extra"
        with = "main"
        blinding = "double"
        limit = 1
        only_if = { main = ["Observation", "Levamisole"] }
        kits = { supply = "pharmacy" }
        method = { kind = "simple" }
        treatments = [
            { name = "Zinc", levels = ["Tablet", "Dummy"] },
            { name = "Iron", levels = ["Syrup", "Water"] },
        ]
        [unblinding]
        tell_caller = true
    """
    ada = visitor(world.set_up(OPEN + joined), ADMIN)
    first = review_of(ada, site="01")
    assert "depends on the allocation before it" in first.text
    assert "The pharmacy will prepare the dose" in first.confirm(step="confirm").text
    second = review_of(ada, "1002", site="01", q_age="40")
    assert "will be skipped" in second.text
    assert "Extra Skipped" in second.confirm(step="confirm").text
    order = {"recipient": "caller", "reason": "Rash", "treatment": "extra: Iron"}
    told = ada.get("subjects/1/unblind").confirm(**order).text
    (level,) = re.findall("Tablet|Dummy|Syrup|Water", told)
    assert level in ("Syrup", "Water")
    assert level in allocations(world, "extra")[0].arm
    assert world.problems() == []

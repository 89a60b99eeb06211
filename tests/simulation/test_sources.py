"""Subjects from a data specification, and from a cohort."""

import json
import re
from collections import Counter
from datetime import date
from math import pi, sqrt

import pytest

from ivrs.protocol import read_protocol
from ivrs.simulation.cohort import read_cohort
from ivrs.simulation.specification import read_specification
from tests.simulation.commands import (
    BLOCKS,
    ROOT,
    SEALED,
    VIEDOC,
    edited,
    figures,
    refusal,
    rows_of,
    written,
)

DAY = date(2012, 10, 31)
PAGE = (ROOT / "docs/simulation.md").read_text(encoding="utf-8")
SPECIFICATION = re.search(r"```json\n(.*?)```", PAGE, re.DOTALL)[1]


def specification(**changes):
    document = json.loads(SPECIFICATION)
    fields = {name: field for name, field in (document["fields"] | changes).items() if field}
    return json.dumps({**document, "fields": fields})


def frequencies(source):
    return {group.columns: dict(group.weights) for group in source.profiles}


def test_sealed_envelopes_400_subject_example_is_reproduced(tmp_path):
    spec = written(tmp_path, "spec.json", SPECIFICATION)
    [design] = figures(SEALED, "--spec", spec, "--on", DAY, "--replicates", 2000)
    preferred, tied = design["preferred_chosen"], design["first_arm_in_ties"]
    assert design["subjects"] == 400
    assert preferred["share"] == pytest.approx(0.875, abs=0.0015)
    assert tied["share"] == pytest.approx(0.5, abs=0.005)
    # Their one trial had 73 ties in 400, factors all but level, and sites up to 10 apart.
    assert tied["of"] / 2000 == pytest.approx(73, abs=12)
    assert all(factor["pooled"]["design"]["p95"] <= 4 for factor in design["factors"].values())
    assert design["sites"]["pooled"]["design"]["mean"] == pytest.approx(sqrt(2 * 36 / pi), abs=0.3)


def test_a_specification_gives_each_levels_exact_frequency():
    source = read_specification(SPECIFICATION.encode("utf-16"), "x", read_protocol(SEALED), DAY)
    found = frequencies(source)
    assert found["gender",] == {("Male",): 2, ("Female",): 1}
    assert found["site",] == {(str(site),): 1 for site in range(1, 11)}
    # A child born on 1 May 2006 is 183 days of 365 past six on the day; one a day younger, 182.
    older = (date(2006, 5, 1) - date(2000, 1, 1)).days + 1
    assert found["dob",] == {("6.5+",): older, ("<6.5",): 4018 - older}


def test_values_that_the_trial_would_refuse_are_left_out(tmp_path):
    trial = read_protocol(edited(tmp_path, VIEDOC, ("max = 110", "eligible = { max = 40 }")))
    fields = {
        "Sex": {"type": "enum", "value": ["male"]},
        "age": {"type": "int", "min": 21.0, "max": 90},
    }
    source = read_specification(json.dumps({"fields": fields}).encode(), "x", trial, DAY)
    assert frequencies(source) == {("sex",): {("Male",): 1}, ("age",): {("<31",): 10, ("31+",): 10}}
    source = read_cohort(b"sex,age\nF,40\nM,41\n", "x", trial, DAY)
    assert frequencies(source) == {("sex", "age"): {("Female", "31+"): 1}}
    assert "not eligible: 1." in source.description


def test_each_specified_country_has_its_own_sites(tmp_path):
    trial = read_protocol(edited(tmp_path, SEALED, ("[method]", '[method]\nscope = "country"')))
    text = specification(
        country={"type": "enum", "value": ["FR", "GB"], "weight": [3, 1]},
        siteId={"type": "int", "min": 1, "max": 2},
    )
    assert frequencies(read_specification(text.encode(), "x", trial, DAY))["country", "site"] == {
        ("FR", "FR 1"): 3,
        ("FR", "FR 2"): 3,
        ("GB", "GB 1"): 1,
        ("GB", "GB 2"): 1,
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"fields": {},}', "Line 1 is not valid JSON"),
        ("[]", "no data specification"),
        ("[" * 100_000, "no data specification"),
        ('{"fields": {"a": 1, "a": 2}}', '"a" is given twice'),
        (SPECIFICATION.replace("400", '"400"'), "sample_size"),
        (specification(gender=None), 'none for the factor "gender"'),
        (specification(site={"type": "int", "min": 1, "max": 2}), "could each be site"),
        (specification(gender={"type": "string"}), "enum, int or date"),
        (specification(gender={"type": "enum", "value": ["Boy"]}), '"Boy" is no answer'),
        (specification(gender={"type": "enum", "value": ["Male"], "weights": [1]}), '"weights"'),
        (specification(gender={"type": "enum", "value": ["Male"], "weight": [1, 2]}), "1 numbers"),
        (specification(gender={"type": "enum", "value": ["Male"], "weight": [-1]}), "0 or more"),
        (specification(siteId={"type": "int", "min": 2, "max": 1}), "min is above max"),
        (specification(siteId={"type": "int", "min": 1, "max": 10**12}), "Narrow it"),
        (specification(dob={"type": "date", "min": "30 Feb 2000", "max": 1}), "31 Dec 2010"),
    ],
    ids=lambda value: value[:20],
)
def test_a_wrong_specification_is_refused_with_its_place(text, message, tmp_path):
    said = refusal(SEALED, "--spec", written(tmp_path, "spec.json", text))
    assert "spec.json: " in said
    assert message in said


def test_a_cohort_is_resampled_row_by_row(tmp_path):
    text = (
        "id;Site;Sex;Age (years)\n1;01;F;30,5\n2;01;female;29\n3;02;Male;31+\n4;02;NA;50\n5;02;M;\n"
    )
    cohort = written(tmp_path, "cohort.csv", text)
    design, rows = rows_of(tmp_path, VIEDOC, "--cohort", cohort, "--replicates", 400)
    drawn = Counter((row["site"], row["factor_sex"], row["factor_age"]) for row in rows)
    assert drawn == pytest.approx(
        {("01", "Female", "<31"): 800, ("02", "Male", "31+"): 400}, abs=50
    )
    assert "the 3 subjects of cohort.csv. Rows left out for a blank: 2." in design["source"]
    assert "Leave out --sites" in refusal(VIEDOC, "--cohort", cohort, "--sites", 3)


def test_a_cohort_without_sites_is_spread_over_made_up_ones(tmp_path):
    cohort = written(tmp_path, "cohort.csv", "id,high_risk\n1,0\n2,1\n")
    [design] = figures(BLOCKS, "--cohort", cohort, "--sites", 2)
    assert list(design["sites"]["levels"]) == ["1", "2"]
    assert list(design["factors"]["high_risk"]["levels"]) == ["yes", "no"]


@pytest.mark.parametrize(
    ("text", "messages"),
    [
        ("sex,weight\nF,60\n", ['no "age" column']),
        ("sex,age\n0,60\nF,999\nF,old\n", ['Row 2: sex "0"', 'Row 3: age "999"', "Row 4: age"]),
        ("sex,age\nF,\n", ["No subject is left"]),
    ],
)
def test_every_fault_in_a_cohort_is_named(text, messages, tmp_path):
    said = refusal(VIEDOC, "--cohort", written(tmp_path, "cohort.csv", text))
    assert [message for message in messages if message not in said] == []

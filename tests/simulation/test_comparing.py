"""A design that is only a design, set beside the usual ones, and the report's opening."""

import hashlib
import json
import re
from datetime import UTC, datetime

import pytest

from tests.simulation.commands import BLOCKS, EXAMPLES, VIEDOC, figures, refusal, simulate, written

pytestmark = pytest.mark.slow

BARE = """format = 1
arms = [{ name = "Drug" }, { name = "Placebo" }]
questions = [{ name = "sex", ask = "Sex?", type = "choice", choices = ["F", "M"] }]
factors = [{ name = "sex" }]
method = { kind = "minimisation", probability = 0.8 }
"""
SMALL = ("--subjects", 60, "--replicates", 400)


def kinds(designs):
    return [each["method"]["kind"] for each in designs]


def test_a_design_needs_no_id_name_phone_or_blinding(tmp_path):
    whole = f'id = "x"\nname = "X"\nphone = "+15005550006"\nblinding = "open"\n{BARE}'
    bare, named = (figures(written(tmp_path, "a.toml", t), *SMALL)[0] for t in (BARE, whole))
    assert bare | {"trial": "x"} == named


def test_a_rule_that_only_an_open_trial_can_have_needs_no_blinding_either(tmp_path):
    later = """[[randomisations]]
name = "second"
after = "main"
only_if = { main = "Drug" }
arms = [{ name = "X" }, { name = "Y" }]
method = { kind = "simple" }
"""
    assert kinds(figures(written(tmp_path, "a.toml", BARE + later), *SMALL)) == ["minimisation"]
    broken = written(tmp_path, "a.toml", BARE.replace("0.8", "8") + later)
    assert "method.probability" in (said := refusal(broken, *SMALL)) and "blinded" not in said


def test_compare_adds_the_usual_methods_that_suit_the_design(tmp_path):
    designs = figures(written(tmp_path, "a.toml", BARE), "--compare", *SMALL)
    assert kinds(designs) == ["minimisation", "blocks", "big_stick", "maximal", "simple"]
    stick, simple = designs[2], designs[4]
    assert stick["factors"]["sex"]["pooled"]["design"]["worst"] == 3
    assert simple["predictability"]["knowing_all"] == pytest.approx(0.5)
    assert simple["overall"]["design"]["mean"] == pytest.approx(6.15, abs=0.7)  # 60 fair coins
    unequal = figures(VIEDOC, "--compare", *SMALL)
    assert "maximal" not in kinds(unequal) and unequal[2]["method"]["sizes"] == [8, 12]
    assert "Give one trial file" in refusal(VIEDOC, BLOCKS, "--compare", *SMALL)


def test_compare_takes_a_number_and_arms_that_do_not_suit_everybody(tmp_path):
    arm = '{ name = "Placebo" }, { name = "Other", only_if = { sex = "F" } }'
    varied = written(tmp_path, "a.toml", BARE.replace('{ name = "Placebo" }', arm))
    small = ("--subjects", 20, "--replicates", 10, "--compare")
    stages = [each["stages"][0] for each in figures(varied, *small)]
    assert kinds(stages) == ["minimisation", "blocks", "big_stick", "simple"]
    age = '{ name = "age", ask = "Age?", type = "number", min = 18, max = 90 }'
    numeric = BARE.replace('"M"] }', f'"M"] }}, {age}').replace(
        '[{ name = "sex" }]', '[{ name = "sex" }, { name = "age" }]'
    )
    numeric = numeric.replace('"minimisation"', '"sufficient_balance"')
    shown = simulate(written(tmp_path, "b.toml", numeric), *small).stdout
    assert "Simple randomisation" in shown and "Stratified blocks" in shown


@pytest.mark.parametrize("more", [(), ("--control", "Thrombectomy")])
def test_compare_says_that_the_others_go_without_a_number(more):
    example = EXAMPLES / "sufficient-balance.toml"
    shown = simulate(example, "--compare", "--subjects", 20, "--replicates", 5, *more).stdout
    # Beside concurrent controls, the balance of age is measured under every design.
    assert ("Not every design has age," in " ".join(shown.split())) == (not more)
    assert "Stratified blocks" in shown


@pytest.mark.parametrize("more", [(), ("--control", "Drug")])
def test_compare_takes_a_scope_that_the_others_do_not_have(tmp_path, more):
    asked = '{ name = "frail", ask = "Frail?", type = "yes_no" }'
    scoped = BARE.replace('"M"] }', f'"M"] }}, {asked}').replace("0.8", '0.8, scope = "frail"')
    path = written(tmp_path, "a.toml", scoped)
    assert len(figures(path, "--compare", "--subjects", 20, "--replicates", 5, *more)) == 6


def test_a_rate_of_guessing_that_is_raised_says_so(tmp_path):
    listed = written(
        tmp_path, "a.toml", BARE.replace('"minimisation", probability = 0.8', '"list"')
    )
    # Runs of one arm defeat someone who names the arm that is behind.
    rows = "".join(f"{sex},{arm}\n" for sex in "FM" for arm in ["Drug"] * 10 + ["Placebo"] * 10)
    small = ("--subjects", 10, "--replicates", 5)
    given = (listed, "--list", written(tmp_path, "list.csv", "sex,arm\n" + rows), *small)
    for more in ((), ("--control", "Drug")):
        assert "figure is raised" in " ".join(simulate(*given, *more).stdout.split())
    blocks = BARE.replace('"minimisation", probability = 0.8', '"blocks", sizes = [2]')
    assert (
        "raised" not in simulate(written(tmp_path, "b.toml", blocks), *SMALL, "--sites", 1).stdout
    )


def test_the_report_opens_with_its_conclusion_the_date_and_the_digest(tmp_path):
    path, report = written(tmp_path, "a.toml", BARE), tmp_path / "report.html"
    own, *_ = designs = figures(path, "--compare", *SMALL, "--report", report)
    opening = report.read_text().partition("</h1>")[2].partition("<h2>")[0]
    assert f"ended {own['overall']['design']['mean']:.1f} subjects from balance" in opening
    assert f"guess {own['predictability']['knowing_all']:.0%} of the arms" in opening
    best = min(designs, key=lambda each: each["level_imbalance"])
    assert f"the best balanced is {best['label']} " in opening
    assert f"{datetime.now(UTC):%B %Y}" in opening
    assert hashlib.sha256(BARE.encode()).hexdigest() in opening


def test_sites_that_look_alike_are_folded_away_and_one_that_differs_is_not(tmp_path):
    sites = {"type": "enum", "value": [*"123456789", "big"], "weight": [1] * 9 + [6]}
    fields = {"siteId": sites, "sex": {"type": "enum", "value": ["F", "M"]}}
    spec = written(tmp_path, "spec.json", json.dumps({"sample_size": 150, "fields": fields}))
    report = tmp_path / "report.html"
    figures(written(tmp_path, "a.toml", BARE), "--spec", spec, "--report", report)
    [folded] = re.findall("<details>.*</details>", report.read_text(), re.DOTALL)
    assert re.findall(r"site = (\w+)", folded) == list("123456789")
    assert "site = big" in report.read_text()

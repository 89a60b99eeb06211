"""`ivrs simulate` on restricted methods, sufficient balance and minimisation's further keys."""

import csv
import json

import pytest
from click.testing import CliRunner

from ivrs.cli import main
from tests.actions.allocation.test_method_kinds import TRIALS, TWO, UNCUT, VOTES, trial
from tests.changing import ARMS

pytestmark = pytest.mark.slow

ADULTS = '[[eligibility]]\nname = "adult"\nonly_if = { age = { min = 30 } }\n'
BLOCKS = trial('kind = "blocks"\nsizes = [8]', TWO + "ratio = 3\n", "")
FILES = {
    **TRIALS,
    **{
        f"{name}, same arms": text.replace(ARMS, TWO)
        for name, text in TRIALS.items()
        if ARMS in text
    },
    "a number under a condition": trial(VOTES, TWO, UNCUT + ADULTS),
}


def simulate(folder, text, *options, subjects=30, replicates=4):
    (folder / "trial.toml").write_text(text)
    arguments = [folder / "trial.toml", "--subjects", subjects, "--replicates", replicates]
    result = CliRunner().invoke(main, ["simulate", *map(str, [*arguments, *options])])
    assert result.exit_code == 0, result.output or result.exception
    return result.stdout


@pytest.mark.parametrize("text", FILES.values(), ids=FILES)
def test_every_method_is_simulated_from_its_trial_file(tmp_path, text):
    said = simulate(tmp_path, text, "--allocations", tmp_path / "rows.csv")
    rows = list(csv.DictReader((tmp_path / "rows.csv").read_text().splitlines()))
    assert "Simple randomisation" not in said
    assert len(rows) == 120
    if VOTES in text:
        assert len({row["factor_age"] for row in rows}) > 15
        assert all(18 <= float(row["factor_age"]) <= 110 for row in rows)
        assert 0 <= float(rows[-1]["p_value_age"]) <= 1
    if 'scope = "allergy"' in text:
        assert {row["factor_allergy"] for row in rows} == {"yes", "no"}


def test_a_number_without_cuts_is_resampled_from_a_cohort(tmp_path):
    (tmp_path / "cohort.csv").write_text("age,allergy\n31,yes\n47,no\n88,no\n")
    said = simulate(tmp_path, TRIALS["sufficient"], "--cohort", tmp_path / "cohort.csv", "--json")
    assert list(json.loads(said)["designs"][0]["factors"]["age"]["levels"]) == ["<47", "47+"]


def test_unequal_blocks_are_told_with_what_the_guesser_knows(tmp_path):
    report = tmp_path / "report.html"
    said = simulate(tmp_path, BLOCKS, "--report", report, subjects=120, replicates=40_000)
    for text in (said, report.read_text("utf-8")):
        for words in ("79.0%", "28.6%", "the possible sizes", "Largest imbalance during"):
            assert words in " ".join(text.split())


def test_the_guesser_is_the_same_where_the_live_engine_is_used(tmp_path):
    options = "--control", "Control", "--json"
    said = simulate(tmp_path, BLOCKS, *options, subjects=120, replicates=100)
    assert json.loads(said)["designs"][0]["guessed"] == pytest.approx(0.7902, abs=0.008)


@pytest.mark.parametrize(
    "name",
    ["scope", "scope, same arms", "scope by cuts", "sufficient", "a number under a condition"],
)
@pytest.mark.parametrize("options", [(), ("--control", "Control")])
def test_a_scope_or_a_number_is_set_beside_methods_that_cannot_use_it(tmp_path, name, options):
    assert "Stratified blocks" in simulate(tmp_path, FILES[name], "--compare", *options)

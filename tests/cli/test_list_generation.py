"""`ivrs list generate`, and the round trip through `ivrs list import`."""

import csv
import hmac
import json
from hashlib import sha256
from itertools import accumulate

import pytest
from click.testing import CliRunner

import engine
from engine.saving import design_from_dict
from ivrs.cli import main
from tests.actions.allocation.test_method_kinds import ROOT_TWO, TRIALS, TWO, trial
from tests.changing import QUESTIONS, enter, made, started

BY_SITE = QUESTIONS.replace("[60]", "[-5, 60]") + '[[factors]]\nname = "site"\n'
STICK = 'kind = "big_stick"\nlimit = 2'


def generate(folder, text, *options, name="list", slots=12):
    (folder / "trial.toml").write_text(text)
    arguments = ["list", "generate", folder / "trial.toml", "-o", folder / f"{name}.csv"]
    arguments += ["--slots", slots, *options]
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def rows_of(path):
    return list(csv.DictReader(path.read_text("utf-8-sig").splitlines()))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "arms"),
    [
        (STICK, TWO),
        ('kind = "maximal"\nlimit = 2', TWO),
        ('kind = "block_urn"\nlimit = 2', TWO),
        ('kind = "mass_urn"\nalpha = 3', ROOT_TWO),
        ('kind = "urn"\nalpha = 1\nbeta = 1', TWO),
        ('kind = "blocks"\nsizes = [2, 4]', TWO),
        ('kind = "simple"', TWO),
    ],
    ids=lambda value: value.split('"')[1],
)
def test_a_trial_allocates_from_the_list_and_from_a_longer_edition(world, tmp_path, method, arms):
    text = trial(method, arms, BY_SITE)
    assert generate(tmp_path, text, "--site", "01,02", slots=3).exit_code == 0
    started(world, trial('kind = "list"', arms.replace("ratio = 1.414214\n", ""), BY_SITE))
    assert world.ivrs("list", "import", "plat", tmp_path / "list.csv").exit_code == 0
    seed = json.loads((tmp_path / "list.settings.json").read_text())["seed"]
    generate(
        tmp_path, text, "--site", "01,02", "--site", "03", "--seed", seed, name="long", slots=6
    )
    assert world.ivrs("list", "import", "plat", tmp_path / "long.csv").exit_code == 0
    for subject in range(1, 7):
        enter(world, subject, site="02", age="70")
    listed = rows_of(tmp_path / "long.csv")
    own = [row["arm"] for row in listed if (row["age"], row["site"]) == ("60+", "02")]
    assert [row.arm for row in made(world)] == own
    assert len(listed) == 3 * 3 * 6
    assert world.problems() == []


def test_the_record_is_enough_to_make_the_list_again_and_each_list_has_its_own_seed(tmp_path):
    result = generate(tmp_path, trial(STICK), slots=60)
    record = json.loads((tmp_path / "list.settings.json").read_text())
    assert record["seed"] not in result.output
    assert record["list"]["sha256"] == sha256((tmp_path / "list.csv").read_bytes()).hexdigest()
    seed = hmac.digest(record["seed"].encode(), b'list ["60+"]', "sha256")
    again = engine.Randomiser(design_from_dict(record["design"]), seed)
    arms = [row["arm"] for row in rows_of(tmp_path / "list.csv") if row["age"] == "60+"]
    assert arms == [again.allocate(age="60+").arm for _ in range(record["slots"])]
    assert max(map(abs, accumulate(1 if arm == "Alpha" else -1 for arm in arms))) == 2
    generate(tmp_path, trial(STICK), name="other", slots=60)
    assert rows_of(tmp_path / "other.csv") != rows_of(tmp_path / "list.csv")


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (TRIALS["scope"], (), "needs the patients: each arm"),
        (TRIALS["sufficient"], (), "needs the patients: each arm"),
        (TRIALS["big stick"], (), "depend on their answers"),
        (trial('kind = "list"'), (), "does not say how"),
        (trial(STICK, TWO, BY_SITE), (), "Name them, with --site"),
        (trial(STICK), ("--country", "GB"), "Leave out --country"),
        (trial(STICK), ("--slots", "150000"), "Lower --slots"),
        (trial(STICK), ("--seed", " "), "must be some text"),
        (trial('kind = "big_stick"'), (), "method.limit"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_a_list_that_cannot_be_made_is_refused_and_leaves_no_file(tmp_path, text, options, cause):
    result = generate(tmp_path, text, *options)
    assert (result.exit_code, cause in result.stderr) == (1, True)
    assert [path.name for path in tmp_path.iterdir()] == ["trial.toml"]


def test_a_list_is_never_overwritten_and_a_short_seed_gets_a_warning(tmp_path):
    assert "can be guessed" in generate(tmp_path, trial(STICK), "--seed", "42").stderr
    first = rows_of(tmp_path / "list.csv")
    assert "may be in use" in generate(tmp_path, trial(STICK)).stderr
    assert rows_of(tmp_path / "list.csv") == first

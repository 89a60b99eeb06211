"""The engine as a library."""

import doctest
import json
import subprocess
import sys
from dataclasses import asdict
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest

from engine import (
    Arm,
    Blocks,
    Design,
    EngineError,
    Factor,
    Minimisation,
    PreparedList,
    Randomiser,
    decide,
)
from engine.simulation import Plan, Profiles, rerandomise, simulate
from tests.engine.designs import EVERY_METHOD, WOMAN, design, factorial, subjects

ROOT = Path(__file__).parents[2]


def test_the_library_page_runs_as_written():
    page = (ROOT / "docs/library.md").read_text(encoding="utf-8").replace("```", "")
    examples = doctest.DocTestParser().get_doctest(page, {}, "library.md", None, 0)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(examples)
    assert failed == 0
    assert attempted > 20


def test_the_live_engine_does_not_import_numpy():
    check = "import sys, engine; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check], cwd=ROOT).returncode == 0


@pytest.mark.parametrize(
    "trial",
    [
        factorial((2, 1), imbalance="totals", generator="knuth"),
        design(method=Blocks([2, 4])),
        design(factors=[Factor("sex", ["F", "M"], Decimal("0.1"))], probability=Decimal("0.75")),
        EVERY_METHOD["five ranks"],
    ],
)
def test_a_restored_randomiser_carries_on_as_if_never_stopped(trial):
    original, arrivals = Randomiser(trial), list(subjects(trial, 30))
    original.add_manual(trial.arms[0].name, arrivals[0])
    for levels in arrivals[:15]:
        original.allocate(levels)
    restored = Randomiser.from_json(original.to_json())
    assert (restored.design, restored.last) == (trial, original.last)
    assert list(map(restored.allocate, arrivals[15:])) == list(
        map(original.allocate, arrivals[15:])
    )


def test_a_prepared_list_is_saved_with_its_place():
    original = Randomiser(design(method=PreparedList()))
    original.extend_list("BA", WOMAN)
    original.allocate(WOMAN)
    assert Randomiser.from_json(original.to_json()).allocate(WOMAN).arm == "A"


def test_callables_are_not_saved_so_their_design_must_be_passed_again():
    original = Randomiser(design(total=max))
    original.allocate(WOMAN)
    with pytest.raises(EngineError, match="Pass the design"):
        Randomiser.from_json(original.to_json())
    with pytest.raises(EngineError, match="another design"):
        Randomiser.from_json(original.to_json(), design(total=min))
    assert Randomiser.from_json(original.to_json(), original.design).last == original.last


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda saved: saved.update(format=2), "another version"),
        (lambda saved: saved.update(seed="00"), "Allocation 1 does not follow"),
        (lambda saved: saved["allocations"].pop(1), "Allocation 2 does not follow"),
        (lambda saved: saved.pop("design"), "not a state written by to_json"),
    ],
)
def test_an_altered_state_is_refused(change, message):
    original = Randomiser(design())
    for _ in range(3):
        original.allocate(WOMAN)
    saved = json.loads(original.to_json())
    change(saved)
    with pytest.raises(EngineError, match=message):
        Randomiser.from_json(json.dumps(saved))


def test_without_a_seed_each_randomiser_has_its_own_and_does_not_show_it():
    one, other = Randomiser(design()), Randomiser(design())
    assert one.allocate(WOMAN).draw != other.allocate(WOMAN).draw
    assert repr(one) == "<Randomiser: 1 allocated>"


def test_numpys_numbers_and_arrays_make_the_same_trial_as_pythons():
    def trial(whole, number, listed):
        arms = [Arm("A", whole(2)), Arm("B", whole(1))]
        factors = [Factor("sex", listed(["F", "M"]), whole(2))]
        methods = Minimisation(probability=number(0.8), run_in=whole(2)), Blocks(listed([3, 6]))
        made = [Randomiser(Design(arms, factors, method), whole(7)) for method in methods]
        for each in made:
            for sex in listed(["F", "M"] * 5):
                each.allocate(sex=sex)
            each.withdraw(whole(3))
        first = decide(made[0].design, {}, {"sex": "F"}, b"7", whole(1))
        figures = simulate(Plan(made[0].design, whole(20), whole(50), whole(1)), cores=1)
        return [each.to_json() for each in made], json.dumps([first.to_dict(), asdict(figures)])

    assert trial(np.int64, np.float32, np.array) == trial(int, float, list)
    assert trial(np.uint8, np.float64, np.array) == trial(int, float, list)


@pytest.mark.parametrize(
    ("mistake", "named"),
    [
        (lambda d: Design(["A", "B"], [], Minimisation()), "One item is 'A'"),
        (lambda d: Design(d.arms, d.factors[0], Minimisation()), "type Factor"),
        (lambda d: Design(d.arms, d.factors, Minimisation), "Put brackets after its name"),
        (lambda d: Design(d.arms, d.factors, "blocks"), "This is 'blocks'"),
        (lambda d: Randomiser(d.method), "The design must be .* type Minimisation"),
        (lambda d: Randomiser(d, d.method), "A seed is"),
        (lambda d: Randomiser(d).allocate("F"), "levels by name, .* not as 'F'"),
        (lambda d: Randomiser(d).add_manual(WOMAN, "A"), "comes before the levels"),
        (lambda d: decide(d, {}, ["F"], b"1", 1), "by factor, .* type list"),
        (lambda d: decide(Randomiser(d), {}, WOMAN, b"1", 1), "type Randomiser"),
        (lambda d: (t := Randomiser(d)).withdraw(t.allocate(WOMAN)), "Give its `number`"),
        (lambda d: Randomiser(d, np.random.default_rng()), "A seed is .* type Generator"),
        (lambda d: Randomiser(d, np.random.RandomState(1)), "A seed is .* type RandomState"),
        (lambda d: Design(d.arms, d.factors, Minimisation(probability="0.8")), "'0.8' is text"),
        (lambda d: Design(d.arms, [Factor("sex", ["F"], "2")], d.method), "'2' is text"),
        (lambda d: simulate(d), "Plan.* type Design"),
        (lambda d: Plan(d, 100.0, 10), "whole: not 100.0"),
        (lambda d: Plan(d, 10, 10, profiles=Profiles.of("site", "12")), "as a list"),
        (lambda d: rerandomise([Randomiser(d).allocate(WOMAN)], {}, ([], [])), "type Allocation"),
        (lambda d: rerandomise([], [1.0], ([], [])), "by allocation number"),
        (lambda d: rerandomise([], {}, ("A", "B")), "each a list of arms"),
    ],
)
def test_the_wrong_kind_of_argument_is_named(mistake, named):
    with pytest.raises(EngineError, match=named):
        mistake(design())


def test_corrections_and_withdrawals_steer_later_subjects_and_survive_saving():
    greedy = Design([Arm("A"), Arm("B")], [Factor("sex", ["F", "M"])], Minimisation(probability=1))
    trial = Randomiser(greedy, 1)
    trial.add_manual("A", {"sex": "F"})
    trial.correct(1, sex="M")
    assert trial.allocate(sex="M").probabilities == (0, 1)
    trial.withdraw(1)
    assert trial.allocate(sex="M").probabilities == (1, 0)
    trial.withdraw(3)
    before = trial.to_json()
    for mistake in (lambda: trial.withdraw(1), lambda: trial.correct(2, sex="X")):
        with pytest.raises(EngineError, match=r"withdrawn already|not a level"):
            mistake()
    restored = Randomiser.from_json(before)
    assert restored.to_json() == trial.to_json() == before and restored.tally == trial.tally
    assert repr(restored.summary()).splitlines() == [
        "Subjects  A  B",
        "All       0  1",
        "sex = F   0  0",
        "sex = M   0  1",
    ]
    with pytest.raises(EngineError, match="does not follow"):
        Randomiser.from_json(json.dumps(json.loads(before) | {"changes": []}))

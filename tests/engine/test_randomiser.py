"""The engine as a library."""

import doctest
import json
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import pytest

from engine import Blocks, EngineError, Factor, PreparedList, Randomiser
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

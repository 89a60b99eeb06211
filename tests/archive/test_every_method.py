"""Promise 4, by a stranger: the R checker re-derives the allocations of each built-in method."""

import re
from itertools import product

import pytest

from engine.parts import IMBALANCES, KINDS, RULES
from ivrs.actions.allocation.lists import ListRow, add_list
from tests.actions.shared import with_method
from tests.archive.stranger import Archive, closed, eventful
from tests.world import OPEN

pytestmark = pytest.mark.slow

ARMS = {
    "1:1": 'arms = [{ name = "A" }, { name = "B" }]',
    "2:2": 'arms = [{ name = "A", ratio = 2 }, { name = "B", ratio = 2 }]',
    "1:2": 'arms = [{ name = "A" }, { name = "B", ratio = 2 }]',
    "3:1:2": 'arms = [{ name = "A", ratio = 3 }, { name = "B" }, { name = "C", ratio = 2 }]',
    "roots": 'arms = [{ name = "A" }, { name = "B" }, { name = "C", ratio = 1.414214 }]',
    "factorial": 'treatments = [{ name = "A", levels = ["Aspirin", "None"], ratios = [2, 1] },'
    ' { name = "H", levels = ["Heparin", "Saline"], ratios = [1, 2] }]',
}
AGE = '[[factors]]\nname = "age"\ncuts = [60]\n'
SEX = '[[factors]]\nname = "sex"\nweight = 2\n'
SITE = '[[factors]]\nname = "site"\nweight = 0.3\n'
# The arms, the method's keys, and the factors if they are not the usual two.
DESIGNS = [
    ("1:2", 'imbalance = "range"; rule = "best"'),
    ("3:1:2", 'imbalance = "sd"; unequal = "expected"; generator = "knuth"'),
    ("3:1:2", 'imbalance = "variance"; rule = "biased_coin"; unequal = "divide"', SEX + SITE),
    ("3:1:2", 'imbalance = "marginal_balance"; unequal = "divide"; probability = 0.9'),
    ("1:2", 'imbalance = "marginal_balance"; unequal = "expected"; scope = "country"'),
    ("3:1:2", 'imbalance = "range_squared"; rule = "random_share"; unequal = "divide"'),
    ("1:2", 'rule = "ranked"; probabilities = [0.6, 0.3, 0.1]; scope = "site"; run_in = 3'),
    ("factorial", 'imbalance = "totals"'),
    ("factorial", 'imbalance = "totals"; unequal = "divide"'),
    ("1:2", 'kind = "blocks"; sizes = [3, 6]'),
    ("2:2", 'kind = "blocks"; sizes = [4, 8, 12]; generator = "knuth"', SITE),
    ("factorial", 'kind = "blocks"; sizes = [9]', ""),
    ("roots", 'kind = "simple"'),
    ("1:1", 'kind = "list"'),
    ("1:1", 'imbalance = "variance"; overall_weight = 0.2; stratum_weight = 0.4'),
    ("1:2", 'scope = "age"; scope_cuts = [50, 65]; overall_weight = 1', SEX),
    ("1:1", 'scope = "sex"; stratum_weight = 1', AGE + SITE),
    ("3:1:2", 'kind = "big_stick"; limit = 1', SEX),
    ("1:1", 'kind = "big_stick"; limit = 2; probability = 0.7'),
    ("2:2", 'kind = "maximal"; limit = 3', SEX),
    ("factorial", 'kind = "block_urn"; limit = 2', ""),
    ("roots", 'kind = "mass_urn"; alpha = 2.5', SEX),
    ("1:2", 'kind = "urn"; alpha = 0; beta = 1.5; generator = "knuth"'),
    ("1:1", 'kind = "sufficient_balance"; threshold = 0.6', SEX + SITE + AGE),
    (
        "1:2",
        'kind = "sufficient_balance"; threshold = 0.8; probability = 0.8; run_in = 2',
        SITE + '[[factors]]\nname = "age"\n',
    ),
]


def trial_file(arms, method, factors=None):
    text = re.sub(r"(?m)^arms = .*", ARMS[arms], with_method(method.replace("; ", "\n"), OPEN))
    if factors is not None and "sufficient" in method:
        factors = re.sub(r"weight = .*\n", "", factors)
    return text if factors is None else text.replace(SEX + AGE, factors)


def test_the_designs_below_have_every_kind_of_method_spread_and_rule():
    named = set(re.findall(r'"(\w+)"', " ".join(method for _, method, *_ in DESIGNS)))
    assert {*KINDS, *IMBALANCES, *RULES} - named == {"minimisation"}  # which is the default


@pytest.mark.parametrize("design", DESIGNS, ids=lambda design: f"{design[0]} {design[1]}")
def test_a_stranger_re_derives_each_method_with_the_seed_and_without(design, world, tmp_path):
    world.set_up(trial_file(*design))
    listed = world.protocol.method.kind == "list"
    if listed:
        strata = product(("Female", "Male"), ("<60", "60+"))
        arms = [(s, a, arm) for n, (s, a) in enumerate(strata) for arm in ("ABBABAAB" * 3)[n:]]
        world.do(None, add_list, [ListRow({"sex": s, "age": a}, arm) for s, a, arm in arms])
    running = Archive.of(eventful(world), tmp_path)
    said = Archive.of(closed(world), tmp_path).passes()
    assert "Replayed: 30 drawn, 1 manual.\n" in said
    assert "follow from the seed" in said
    # Without the seed, and with the last allocation altered: only that is found, and that the
    # data no longer agree with it.
    last = running.rows("events.csv")[-1]
    changed = {"block_position": "99"} if listed else {"probabilities": "[0.01, 0.99]"}
    running.edit("events.csv", {"event": last["event"]}, **changed)
    problem, *others = re.findall(r"Problem: (.*)", running.fails())
    column = "block_position" if listed else r"probability_\d"
    in_the_data = rf"allocations\.csv differs from the events in {column}\."
    assert {bool(re.fullmatch(in_the_data, each)) for each in others} == {True}
    assert problem.startswith(f"Event {last['event']} (allocation of subject 1030): {min(changed)}")

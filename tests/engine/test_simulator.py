"""The fast path is the live method, and its summaries are what their names say."""

from collections import Counter, defaultdict
from itertools import groupby, product
from math import ceil, comb

import numpy as np
import pytest

from engine import (
    Blocks,
    EngineError,
    Factor,
    LevelError,
    ListExhausted,
    PreparedList,
    Simple,
    decide_from_draws,
    record,
)
from engine.parts import IMBALANCES, UNEQUAL
from engine.simulation import Plan, Profiles, allocations, simulate
from engine.simulation.binomial import exact_interval
from engine.simulation.scores import Scorer
from engine.simulation.trials import Batch
from tests.engine.designs import EVERY_METHOD, THREE_FACTORS, design

PLACES = Profiles(("site", "country"), {("1", "FR"): 3, ("2", "FR"): 1, ("3", "GB"): 2})
LISTS = dict.fromkeys(product(("F", "M"), ("young", "old")), "ABBA" * 20)


def trials(plan):
    return [[made for _, made in rows] for _, rows in groupby(allocations(plan), lambda r: r[0])]


def assert_agreement(plan):
    fast = zip(*(step.chosen.tolist() for step in Batch(plan, 0).steps()), strict=True)
    live = [tuple(made.virtual_arm - 1 for made in trial) for trial in trials(plan)]
    assert list(fast) == live


@pytest.mark.parametrize("trial", EVERY_METHOD.values(), ids=EVERY_METHOD)
def test_fed_the_same_subjects_and_draws_the_two_paths_agree(trial):
    assert_agreement(Plan(trial, 50, 6, profiles=[PLACES]))


@pytest.mark.parametrize(
    "name", ["sd ranked expected", "marginal_balance best divide", "scope site", "blocks by site"]
)
def test_the_paths_agree_in_batches_that_do_not_watch_the_sites(name, monkeypatch):
    monkeypatch.setattr("engine.simulation.plan.SITE_WATCH", 0)
    assert_agreement(Plan(EVERY_METHOD[name], 50, 6, profiles=[PLACES]))


def test_the_paths_agree_on_a_prepared_list():
    assert_agreement(Plan(design(method=PreparedList()), 50, 6, lists=LISTS))


def test_the_paths_agree_when_the_profiles_are_too_many_to_merge():
    factors = [Factor(name, tuple(map(str, range(30)))) for name in "abc"]
    plan = Plan(design(factors=factors), 200, 3)
    assert len(plan.population.samplers) > 1
    assert_agreement(plan)


@pytest.mark.long
@pytest.mark.parametrize("trial", EVERY_METHOD.values(), ids=EVERY_METHOD)
def test_the_paths_agree_over_many_long_trials(trial):
    assert_agreement(Plan(trial, 1000, 20, seed=1, profiles=[PLACES]))


@pytest.mark.long
@pytest.mark.parametrize("imbalance", ["range", "variance", "marginal_balance", "totals"])
def test_the_paths_agree_when_counts_outgrow_sixteen_bits(imbalance):
    trial = design((7, 5, 3), None, [Factor("all", ("x",))], imbalance=imbalance, unequal="divide")
    assert_agreement(Plan(trial, 75_000, 1))


@pytest.mark.parametrize("imbalance", IMBALANCES)
@pytest.mark.parametrize("unequal", UNEQUAL)
def test_narrow_integers_hold_even_the_most_lopsided_trial(imbalance, unequal):
    trial = design((4, 1, 1), imbalance=imbalance, unequal=unequal, probability=1)
    arms = len(trial.virtual_arms)
    for subjects in (int(1.3**power) for power in range(1, 53)):
        rows = [[subjects * (arm == full) for arm in range(arms)] for full in range(arms)]
        scores = Scorer(trial.minimiser, subjects).scores(np.array([rows, rows]).transpose(2, 0, 1))
        for row, fast in zip(rows, scores.T.tolist(), strict=True):
            exact = trial.minimiser.measure.spreads(row)
            assert [each / max(fast) for each in fast] == pytest.approx(
                [each / max(exact) for each in exact], rel=1e-12
            )


def imbalance_of(trial, arms):
    whole = sum(arm.ratio for arm in trial.arms)
    excess = [arms.count(arm.name) - len(arms) * arm.ratio / whole for arm in trial.arms]
    return max(excess) - min(excess)


@pytest.mark.parametrize(
    "name", ["range best preserve", "scope country", "blocks by site", "simple"]
)
def test_the_summary_is_what_the_rows_add_up_to(name):
    trial = EVERY_METHOD[name]
    plan = Plan(trial, 30, 41, profiles=[PLACES])
    summary, rows = simulate(plan), trials(plan)

    def check(found, column, levels):
        values = sorted(
            imbalance_of(trial, [m.arm for m in made if m.levels.get(column) == level])
            for made in rows
            for level in levels
        )
        expected = sum(values) / len(values), values[ceil(0.95 * len(values)) - 1], values[-1]
        assert (found.design.mean, found.design.p95, found.design.worst) == pytest.approx(expected)

    check(summary.overall, None, [None])
    for column, balance in {**summary.factors, "site": summary.sites}.items():
        check(balance.pooled, column, balance.levels)
        for level, found in balance.levels.items():
            check(found, column, [level])
    for arm, chances in summary.chance_by_position.items():
        assert chances == [sum(made[place].arm == arm for made in rows) / 41 for place in range(30)]


def guessing(plan, knows, heeds=lambda key: True):
    """The share guessed by working the live method on the allocations with the same `knows`."""
    trial, right = plan.design, 0
    for rows in trials(plan):
        known = defaultdict(dict)
        for made in rows:
            tally = known[made.levels.get(knows)]
            heeded = {key: row for key, row in tally.items() if heeds(key)}
            chances = decide_from_draws(trial, heeded, made.levels, 1, 0).probabilities
            if chances[trial.arm_index(made.arm)] == max(chances):
                right += 1 / chances.count(max(chances))
            record(trial, tally, made)
    return right / (plan.subjects * plan.replicates)


def test_the_guessers_work_the_method_on_the_allocations_that_they_know():
    plan = Plan(design((1, 1, 1), scope="country"), 30, 20, profiles=[PLACES])
    found = simulate(plan).predictability
    assert found.knowing_all == pytest.approx(guessing(plan, None))
    assert found.knowing_site == pytest.approx(guessing(plan, "site"))
    assert found.knowing_all > found.knowing_site > found.simple == 1 / 3


def test_among_many_sites_a_guesser_goes_by_the_sites_own_balance():
    sites = Profiles.of("site", map(str, range(20)))
    plan = Plan(design(factors=(*THREE_FACTORS, Factor("site", None, 0.2))), 300, 10, 0, [sites])
    by_site_alone = guessing(plan, "site", lambda key: '"site"' in key)
    assert simulate(plan).predictability.knowing_site == pytest.approx(by_site_alone)
    assert by_site_alone > guessing(plan, "site")


def test_no_guesser_does_worse_than_by_naming_the_largest_arm():
    plan = Plan(design((3, 1)), 40, 20, profiles=[Profiles.of("site", map(str, range(5)))])
    assert guessing(plan, "site") < simulate(plan).predictability.knowing_site == 0.75


def test_blocks_of_four_are_guessed_as_often_as_blackwell_and_hodges_found():
    summary = simulate(Plan(design(method=Blocks((4,)), factors=()), 40, 4000))
    assert summary.predictability.knowing_all == pytest.approx(17 / 24, abs=0.003)
    assert (summary.overall.design.worst, summary.preferred_chosen) == (0, None)


def test_simple_randomisation_has_the_binomial_imbalance():
    overall = simulate(Plan(design(method=Simple()), 40, 20_000), cores=1).overall
    expected = sum(comb(40, k) * abs(2 * k - 40) for k in range(41)) / 2**40
    assert (overall.design.mean, overall.simple.mean) == pytest.approx((expected,) * 2, rel=0.02)
    assert overall.design.p95 == overall.simple.p95 == 12


def test_the_large_arms_chance_holds_by_position_only_under_preserve():
    def large_arm(unequal):
        factors = [Factor("a", ("1", "2")), Factor("b", ("1", "2")), Factor("c", ("1", "2", "3"))]
        plan = Plan(design((2, 1, 1), factors=factors, unequal=unequal), 5, 40_000)
        return simulate(plan, cores=1).chance_by_position["A"]

    assert large_arm("preserve") == pytest.approx([0.5] * 5, abs=0.01)
    assert large_arm("divide") == pytest.approx([0.80, 0.76, 0.51, 0.35, 0.37], abs=0.015)


def test_a_seed_gives_the_same_result_on_any_number_of_cores():
    plan, done = Plan(design((2, 1), imbalance="sd"), 6, 27_000, 5, [PLACES]), []
    assert plan.batches > 5
    assert simulate(plan, 1) == simulate(plan, 2) == simulate(plan, 3, done.append)
    assert sum(done) == 27_000
    assert simulate(plan, 1) != simulate(Plan(plan.design, 6, 27_000, 6, [PLACES]), 1)


def test_subjects_arrive_with_the_frequencies_given():
    cohort = [{"sex": "F", "age": "old"}] * 3 + [{"sex": "M", "age": "young"}]
    sites = Profiles.of("site", {"1": 5, "2": 0, "3": 1, "4": 4})
    plan = Plan(design(), 20, 5000, profiles=[Profiles.cohort(cohort), sites])
    rows = Counter(row for arrival in plan.arrivals(0) for row in arrival.rows[0].tolist())
    found = {tuple(plan.population.subject([row]).values()): n / 1e5 for row, n in rows.items()}
    expected = {
        (*person, site): share * size
        for person, share in ((("F", "old"), 0.75), (("M", "young"), 0.25))
        for site, size in (("1", 0.5), ("3", 0.1), ("4", 0.4))
    }
    assert found == pytest.approx(expected, abs=0.005)


def test_a_list_that_runs_out_in_a_worker_names_its_stratum():
    plan = Plan(design(method=PreparedList()), 9, 10_000, lists={**LISTS, ("M", "old"): "AB"})
    with pytest.raises(ListExhausted, match="M, old"):
        simulate(plan, cores=2)


def test_a_plan_with_unknown_levels_or_no_subjects_is_refused():
    with pytest.raises(LevelError, match="'X' is not a level of 'sex'"):
        Plan(design(), 10, 10, profiles=[Profiles.of("sex", "FX")])
    with pytest.raises(LevelError, match="levels of 'country'"):
        Plan(design(scope="country"), 10, 10)
    with pytest.raises(EngineError, match="subjects"):
        Plan(design(), 0, 10)


def test_the_exact_interval_is_statas():
    assert exact_interval(137, 156) == pytest.approx((0.8163508, 0.9250541), abs=1e-7)
    assert exact_interval(43, 73) == pytest.approx((0.4676846, 0.7029424), abs=1e-7)
    assert exact_interval(0, 10) == pytest.approx((0, 1 - 0.025**0.1))
    # With many trials it meets the normal approximation.
    margin = 1.959964 * (0.8 * 0.2 / 4e7) ** 0.5
    assert exact_interval(32 * 10**6, 4 * 10**7) == pytest.approx(
        (0.8 - margin, 0.8 + margin), abs=1e-7
    )

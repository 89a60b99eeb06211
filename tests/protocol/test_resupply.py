"""What the resupply rule says of itself, over many shelves and orders of arms."""

from collections import Counter
from datetime import date
from itertools import cycle, islice
from random import Random
from types import SimpleNamespace

from hypothesis import given
from hypothesis import strategies as st

from ivrs.protocol.resupply import SPARE_DOSES, Shelf, kits_to_send, pick

AMPLE = dict.fromkeys("ABCD", 10**6)
SEEDS = st.integers(0, 2**32)


@st.composite
def shelves(draw, spares=(SPARE_DOSES,)):
    """With the kits in one dose."""
    products = tuple("ABCD"[: draw(st.integers(2, 4))])
    trigger, gap, dose = draw(st.integers(0, 4)), draw(st.integers(1, 5)), draw(st.integers(1, 3))
    spare = draw(st.sampled_from(spares))
    return Shelf("", products, trigger * dose, (trigger + gap) * dose, spare * dose), dose


def arms_for(shelf, count=40):
    return st.lists(st.sampled_from(shelf.products), min_size=count, max_size=count)


def history(shelf, dose, arms, seed, stock=()):
    """The stock that the rule saw and what it sent: at first, and then after each subject."""
    stock, draws, steps = Counter(stock), iter(Random(seed).random, None), []
    for arm in (None, *arms):
        if arm:
            stock[arm] -= dose
        sent = kits_to_send(shelf, stock, AMPLE, draws)
        steps.append((stock.copy(), sent))
        stock.update(sent)
    return steps


@given(shelves(spares=(0, SPARE_DOSES)), st.data(), SEEDS)
def test_each_order_puts_every_arm_back_at_its_resupply_level(drawn, data, seed):
    shelf, dose = drawn
    steps = history(shelf, dose, data.draw(arms_for(shelf)), seed)
    after = [stock[p] + sent[p] for stock, sent in steps if sent for p in shelf.products]
    assert shelf.resupply <= min(after) <= max(after) <= shelf.resupply + shelf.spare


@given(shelves(spares=(0, SPARE_DOSES)), st.data(), SEEDS)
def test_an_order_comes_no_later_than_any_arm_reaches_its_trigger(drawn, data, seed):
    shelf, dose = drawn
    for stock, sent in history(shelf, dose, data.draw(arms_for(shelf)), seed):
        assert sent or min(stock[p] for p in shelf.products) > shelf.trigger


@given(shelves(), st.data(), SEEDS)
def test_when_a_blinded_order_comes_and_its_size_do_not_depend_on_the_arms(drawn, data, seed):
    shelf, dose = drawn
    sizes = [sent.total() for _, sent in history(shelf, dose, data.draw(arms_for(shelf)), seed)]
    gap = shelf.resupply - shelf.trigger
    first = len(shelf.products) * shelf.resupply + shelf.spare
    assert sizes == [first, *islice(cycle([0] * (gap // dose - 1) + [gap]), 40)]


@given(shelves(), st.data(), SEEDS)
def test_a_shelf_stocked_by_hand_that_is_short_of_one_arm_is_mended(drawn, data, seed):
    shelf, dose = drawn
    stock = {p: data.draw(st.integers(0, 60)) for p in shelf.products}
    stock["A"] = data.draw(st.integers(0, shelf.trigger))
    [(_, sent)] = history(shelf, dose, [], seed, stock)
    assert min(stock[p] + sent[p] for p in shelf.products) >= shelf.resupply


def assert_settles_at_two_to_one(shelf, stock, seed):
    steps = history(shelf, 1, "AAB" * 150, seed, stock)
    full = 2 * shelf.resupply + shelf.spare
    assert (
        max(held.total() + sent.total() for held, sent in steps) <= sum(stock.values()) + 2 * full
    )
    assert steps[-1][0].total() <= 2 * full


@given(st.integers(2, 9), st.integers(0, 40), st.integers(0, 40), st.data(), SEEDS)
def test_a_shelf_stocked_by_hand_does_not_grow_at_two_to_one(resupply, a, b, data, seed):
    shelf = Shelf("", ("A", "B"), data.draw(st.integers(0, resupply - 1)), resupply, SPARE_DOSES)
    assert_settles_at_two_to_one(shelf, {"A": a, "B": b}, seed)


def test_nor_does_it_grow_at_the_lowest_levels():
    assert_settles_at_two_to_one(Shelf("", ("A", "B"), 0, 1, SPARE_DOSES), {"A": 0, "B": 4}, 0)


@given(st.integers(2, 4), st.integers(1, 5), st.lists(st.sampled_from("AB"), max_size=40), SEEDS)
def test_with_leeway_a_dose_too_many_changes_no_order_and_lets_no_arm_run_out(
    trigger, gap, arms, seed
):
    level = trigger + gap
    shelf = Shelf("", ("A", "B"), trigger, level, SPARE_DOSES, leeway=1)
    steps = history(shelf, 1, arms, seed, {"A": level + SPARE_DOSES + 1, "B": level})
    expected = [0, 0, *islice(cycle([0] * (gap - 1) + [gap]), 40)]
    assert [sent.total() for _, sent in steps] == expected[: len(steps)]
    assert min(stock[p] for stock, _ in steps for p in "AB") >= trigger - 1


@given(st.integers(1, 6), st.integers(1, 6), st.integers(1, 4))
def test_the_dates_on_a_small_blinded_order_do_not_depend_on_its_arms(a, b, size):
    lots = {date(2031, 1, 1): "A" * a + "B" * b, date(2032, 1, 1): "AB" * 9}
    kits = [SimpleNamespace(arm=arm, last_day=day) for day, arms in lots.items() for arm in arms]
    for n in range(size + 1):
        chosen = pick(kits, {"A": n, "B": size - n}, blinded=True)
        assert sorted(kit.arm for kit in chosen) == ["A"] * n + ["B"] * (size - n)
        assert {kit.last_day.year for kit in chosen} == {2031 if min(a, b) >= size else 2032}

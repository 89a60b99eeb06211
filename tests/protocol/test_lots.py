"""Which lot an order comes from at 2:1. A full shelf is 4 + 4 + 2 spare kits."""

from dataclasses import replace
from datetime import date
from itertools import product, repeat
from random import Random

import pytest

from ivrs.protocol.lots import DepotLot, can_spare, from_one_lot, replaces_earlier
from ivrs.protocol.resupply import SPARE_DOSES, Shelf

SHELF = Shelf("", ("A", "B"), 2, 4, SPARE_DOSES, by_lot=True)
MAY, JUNE, JULY = (date(2031, month, 1) for month in (5, 6, 7))
TWO_GONE = {"A": 3, "B": 5}


def lot(kits, a=0, b=0, elsewhere=0):
    """Packed at 2:1, less so many of each arm."""
    packed = {"A": kits * 2 // 3, "B": kits // 3}
    return DepotLot(packed, {"A": packed["A"] - a, "B": packed["B"] - b}, elsewhere)


def one_lot(held, depot, visits=(), draws=None):
    """The lot that an order comes from, and its size."""
    order = from_one_lot(SHELF, held, dict(visits), depot, draws or repeat(0.0))
    return order and (order[0], order[1].total())


def test_a_lot_is_topped_up_until_two_courses_of_the_smaller_arm_would_be_left():
    # Of 20 B, 4 fill the shelf and 2 are kept. So 42 more can go at 2:1, after the shelf's 8.
    assert one_lot({MAY: TWO_GONE}, {MAY: lot(60, 32, 16), JUNE: lot(60)}) == (MAY, 2)
    assert one_lot({MAY: TWO_GONE}, {MAY: lot(60, 33, 16), JUNE: lot(60)}) == (JUNE, 10)


def test_more_is_kept_for_visits_and_for_other_sites_shelves():
    # 20 B, less 8 on shelves and 6 kept, is 6. So 18 can go, after the shelves' 16.
    shelf, used = replace(SHELF, course=3), lot(60, 20, 12, elsewhere=4)
    assert can_spare(shelf, used, 2) and not can_spare(shelf, used, 3)


def test_a_small_lot_is_used_for_as_long_as_it_could_serve_the_smaller_arm_alone():
    shelf = replace(SHELF, course=9)
    assert can_spare(shelf, lot(24, 6, 4), 2) and not can_spare(shelf, lot(24, 6, 4), 3)


def test_the_arms_that_have_gone_play_no_part_in_that():
    for gone, kits in product(range(10, 50), (2, 10)):
        every = range(max(gone - 40, 4), min(gone - 4, 20) + 1)
        assert len({can_spare(SHELF, lot(60, gone - b, b), kits) for b in every}) == 1


@pytest.mark.parametrize(("left", "chance"), [(0, 1 / 2), (1, 1 / 4), (3, 1 / 16)])
def test_chance_passes_over_a_lot_that_may_be_running_out(left, chance):
    held, draws = {MAY: {"A": 6, "B": 2}}, iter(Random(1).random, None)
    depot = {MAY: lot(60, 20, 18 - left), JUNE: lot(60)}
    passed = sum(one_lot(held, depot, draws=draws)[0] == JUNE for _ in range(1000))
    assert passed / 1000 == pytest.approx(chance, abs=0.04)


def test_but_not_one_that_is_sure_to_have_enough_nor_the_last():
    held, tails = {MAY: TWO_GONE}, repeat(0.9)
    assert one_lot(held, {MAY: lot(60, 14, 8), JUNE: lot(60)}, draws=tails) == (MAY, 2)
    assert one_lot(held, {MAY: lot(60, 15, 8), JUNE: lot(60)}, draws=tails) == (JUNE, 10)
    assert one_lot(held, {MAY: lot(60, 15, 8)}, draws=tails) == (MAY, 2)


def test_a_site_changes_lot_only_when_an_order_is_due():
    assert one_lot({MAY: {"A": 4, "B": 5}}, {JUNE: lot(60)}) == (MAY, 0)


def test_a_whole_shelf_allows_for_visits_and_passes_over_a_lot_that_might_not_fill_it():
    depot = {JUNE: lot(18), JULY: lot(60)}
    assert one_lot({MAY: TWO_GONE}, depot) == (JUNE, 10)
    assert one_lot({MAY: TWO_GONE}, depot, {"A": 1}) == (JULY, 11)


def test_an_earlier_lot_neither_counts_as_stock_nor_is_sent_again():
    held = {MAY: {"A": 40, "B": 20}, JUNE: TWO_GONE}
    assert one_lot(held, {MAY: lot(60), JUNE: lot(60)}) == (JUNE, 2)


def test_the_end_of_a_lot_is_used_rather_than_leave_a_site_short():
    held = {MAY: {"A": 2, "B": 6}}
    assert one_lot(held, {MAY: lot(60, 38, 20)}) == (MAY, 2)
    assert one_lot(held, {MAY: lot(60, 39, 11)}) is None


@pytest.mark.parametrize(
    ("a", "b", "replaces"), [(4, 6, True), (2, 6, True), (3, 4, False), (9, 1, False)]
)
def test_only_a_whole_shelf_replaces_the_earlier_lots(a, b, replaces):
    assert replaces_earlier(SHELF, {"A": a, "B": b}) == replaces


def test_half_a_dose_of_an_arm_replaces_nothing():
    two_doses_of_two = replace(SHELF, trigger=2, resupply=4, spare=2 * SPARE_DOSES)
    assert not replaces_earlier(two_doses_of_two, {"A": 1, "B": 8})
    assert replaces_earlier(two_doses_of_two, {"A": 2, "B": 8})

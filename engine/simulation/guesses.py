"""Guessing the next arm. Arrays are by arm and replicate, unless they say otherwise."""

from collections.abc import Sequence
from math import gcd

import numpy as np

from engine.design import Design
from engine.parts import Blocks
from engine.simulation.arrays import Array, count_true


def rightly(weights: Array, arms: Array) -> float:
    """The right guesses of someone who names the weightiest arm, and tosses a coin in a tie."""
    top = weights == weights.max(axis=0)
    hit = (top & (np.arange(len(top), dtype=arms.dtype)[:, None] == arms)).any(axis=0)
    return float((hit / count_true(top)).sum())


def certain(weights: Array) -> int:
    """The replicates in which only one arm has any chance."""
    return int(np.count_nonzero(count_true(weights > 0) == 1))


def behind(ratios: Sequence[int], counts: Array) -> Array:
    """How far each arm would be behind its share, if the next subject did not join it."""
    due = counts.sum(axis=0, dtype=counts.dtype) + 1
    gaps: Array = np.array(ratios, counts.dtype)[:, None] * due - sum(ratios) * counts
    return gaps


def possible_ends(design: Design) -> int:
    """How many places a guesser must bear in mind, at any of which the open block might end.

    With equal arms none, since the arm furthest behind is the likeliest wherever it ends.
    """
    method = design.method
    if not isinstance(method, Blocks) or len({arm.ratio for arm in design.arms}) == 1:
        return 0
    return max(method.sizes) // gcd(*method.sizes)


class BlockGuesser:
    """Knows the sizes that a block may have, but not which was drawn. By Bayes's rule it keeps,
    for each stratum, the chance that the open block ends at each of the next possible places."""

    def __init__(self, design: Design, method: Blocks, strata: int) -> None:
        self._unit = gcd(*method.sizes)
        ratios = np.array([arm.ratio for arm in design.arms], float)
        self._in_unit = (ratios * self._unit / ratios.sum())[:, None]
        prior = np.bincount([size // self._unit - 1 for size in method.sizes]) / len(method.sizes)
        self._prior = prior[:, None]
        self._places = np.arange(1, len(prior) + 1)[:, None]
        self._beliefs = np.repeat(self._prior, strata, axis=1)

    def foresee(self, strata: Array, counts: Array, chosen: Array) -> Array:
        """Each arm's chance, as the guesser saw it. They then learn the arm that was chosen."""
        total = counts.sum(axis=0)
        ends = total // self._unit + self._places
        per_slot = self._beliefs.take(strata, axis=1) / (ends * self._unit - total)
        chances: Array = self._in_unit * (per_slot * ends).sum(0) - counts * per_slot.sum(0)
        left = self._in_unit.take(chosen) * ends - counts[chosen, np.arange(len(chosen))]
        beliefs = per_slot * left
        beliefs /= beliefs.sum(axis=0)
        passed = self._prior * beliefs[0]
        passed[:-1] += beliefs[1:]
        self._beliefs[:, strata] = np.where((total + 1) % self._unit, beliefs, passed)
        # Arms that are equally likely must tie, whatever the rounding.
        return chances.round(9)

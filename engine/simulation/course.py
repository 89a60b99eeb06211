"""What happens on the way: each position's arms, and the largest imbalance so far."""

from collections.abc import Sequence

import numpy as np

from engine.design import Design
from engine.simulation.arrays import Array, integer_type


def imbalances(ratios: Sequence[int], counts: Array) -> Array:
    """The range of the arms' excesses over their shares, multiplied by the ratios' sum to keep it
    whole. The first axis is the arms', and the type must be wide enough for the result."""
    whole = sum(ratios)
    if len(counts) == 2:
        first, second = (c if r == 1 else c * r for c, r in zip(counts, ratios[::-1], strict=True))
        gaps: Array = 2 * abs(first - second)
    elif len(set(ratios)) == 1:
        gaps = whole * (counts.max(axis=0) - counts.min(axis=0))
    else:
        total = counts.sum(axis=0, dtype=counts.dtype)
        excess = whole * counts - np.multiply.outer(np.array(ratios, counts.dtype), total)
        gaps = excess.max(axis=0) - excess.min(axis=0)
    return gaps


class Course:
    """Of a batch of replicates."""

    def __init__(self, design: Design, replicates: int, subjects: int) -> None:
        self._ratios = [arm.ratio for arm in design.arms]
        self._owners = np.array([arm.arm for arm in design.virtual_arms])
        self._split = len(self._owners) > len(self._ratios)
        self.wide = integer_type(2 * sum(self._ratios) * subjects)
        """Holds any of `imbalances`."""
        self._counts = np.zeros((len(self._owners), replicates), self.wide)
        self.by_position: list[list[int]] = []
        """Replicates by position and virtual arm."""
        self.largest = np.zeros(replicates, self.wide)
        self.largest_in_stratum = np.zeros(replicates, self.wide)

    def add(self, marks: Array) -> None:
        """By virtual arm and replicate: 1 for the arm chosen, and otherwise 0."""
        self.by_position.append(list(map(np.count_nonzero, marks)))
        self._counts += marks
        self._note(self._counts, self.largest)

    def add_in_stratum(self, counts: Array, chosen: Array) -> None:
        """`counts` are those of each subject's stratum, without them."""
        joined = np.arange(len(counts), dtype=chosen.dtype)[:, None] == chosen
        self._note(counts.astype(self.wide, copy=False) + joined, self.largest_in_stratum)

    def real(self, virtual: Array) -> Array:
        """Sums each arm's virtual arms, along the first axis."""
        if not self._split:
            return virtual
        own = (virtual[self._owners == arm] for arm in range(len(self._ratios)))
        return np.array([each.sum(axis=0, dtype=virtual.dtype) for each in own])

    def real_arms(self, chosen: Array) -> Array:
        return self._owners.take(chosen) if self._split else chosen

    def _note(self, counts: Array, largest: Array) -> None:
        np.maximum(largest, imbalances(self._ratios, self.real(counts)), out=largest)

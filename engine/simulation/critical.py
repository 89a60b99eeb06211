"""Where each of sufficient balance's tests begins to vote, found by asking the live engine."""

from collections.abc import Callable
from fractions import Fraction
from functools import lru_cache
from math import exp

import numpy as np

from engine import sufficient, tails
from engine.simulation.arrays import Array

MARGIN = 1e-6
"""A statistic in floating point is trusted only if it is further than this from the line."""
_STEPS = 4096


def _line(is_low: Callable[[Fraction], bool]) -> float:
    """The logarithm of the statistic at which the p-value becomes low."""
    below, above = -45.0, 19.0
    while above - below > 1e-9:
        middle = (below + above) / 2
        below, above = (below, middle) if is_low(Fraction(exp(middle))) else (middle, above)
    return above


class WelchLine:
    """The critical t², which is a smooth function of one over the degrees of freedom."""

    def __init__(self, threshold: Fraction) -> None:
        def at(inverse: float) -> float:
            freedom = 1 / Fraction(inverse)
            return _line(lambda t2: sufficient.is_low(tails.student(t2, freedom), threshold))

        curve = np.polynomial.Chebyshev.interpolate(np.vectorize(at), 13, (0, 1))
        self._values = np.exp(curve(np.arange(_STEPS + 2) / _STEPS))
        self._slopes = np.diff(self._values)
        probes = np.array([1e-6, 0.04, 0.5 + 0.5 / _STEPS, 1.0])
        error = abs(np.log(self.at(probes)) - [*map(at, probes)]).max()
        self.margin = MARGIN + 10 * float(error)

    def at(self, inverse_freedom: Array) -> Array:
        places = inverse_freedom * _STEPS
        whole = places.astype(np.intp)
        slopes = self._slopes.take(whole, mode="clip")
        line: Array = self._values.take(whole, mode="clip") + (places - whole) * slopes
        return line


welch_line = lru_cache(16)(WelchLine)


@lru_cache(4096)
def chi_squared_line(threshold: Fraction, freedom: int) -> float:
    return exp(_line(lambda x: sufficient.is_low(tails.chi_squared(x, freedom), threshold)))


class BinomialLine:
    """For each size of site, the most that the first arm can have there and get the vote."""

    def __init__(self, threshold: Fraction, ratios: tuple[int, int]) -> None:
        self._threshold, self._ratios = threshold, ratios
        self._most = np.array([-1])

    def at(self, sizes: Array) -> Array:
        for size in range(len(self._most), int(sizes.max()) + 1):
            most = int(self._most[-1])
            while self._votes(most + 1, size):
                most += 1
            self._most = np.append(self._most, most)
        return self._most.take(sizes)

    def _votes(self, first: int, size: int) -> bool:
        p, side = sufficient.binomial((first, size - first), self._ratios)
        return side == 1 and sufficient.is_low(p, self._threshold)


binomial_line = lru_cache(16)(BinomialLine)

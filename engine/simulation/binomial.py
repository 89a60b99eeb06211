"""Clopper and Pearson's exact interval. SciPy would take longer to import than a simulation."""

from math import lgamma, log, log1p, sqrt

import numpy as np

_TAIL = 0.025


def exact_interval(successes: int, trials: int) -> tuple[float, float]:
    """The 95% interval for a binomial proportion."""
    return _lower(successes, trials), 1 - _lower(trials - successes, trials)


def _lower(successes: int, trials: int) -> float:
    """The proportion at which this many successes or more have a chance of 2.5%."""
    if successes == 0:
        return 0.0
    # Terms beyond ten standard deviations cannot change the sum.
    reach = int(10 * sqrt(successes * (trials - successes) / trials)) + 50
    counts = np.arange(successes, min(trials, successes + reach) + 1)
    first = lgamma(trials + 1) - lgamma(successes + 1) - lgamma(trials - successes + 1)
    ways = np.cumsum([first, *np.log((trials - counts[:-1]) / counts[1:]).tolist()])
    low, high = max(0, successes - reach) / trials, successes / trials
    for _ in range(40):
        p = (low + high) / 2
        tail = np.exp(ways + counts * log(p) + (trials - counts) * log1p(-p)).sum()
        low, high = (p, high) if tail < _TAIL else (low, p)
    return (low + high) / 2

"""What the re-randomisation test compares, and the effect that it estimates.

Each subject gets fixed scores, and the statistic is the difference between the groups' mean
scores. Had the effect been θ, a subject's score with it taken away would be `level - θ · slope`,
so one pass over the replicates tests every θ at once. Scores are two rows: `level`, then `slope`.
"""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from engine.simulation.arrays import Array

TAILS = 0.05
_LARGEST_LOG_RATIO = 12.0
_SHORTEST_CHORD = 1e-6
_TINY = 1e-9


def for_numbers(outcomes: Array, first: Array) -> Array:
    """The effect is an amount that the first group's treatment adds to an outcome."""
    return np.stack([outcomes, first])


def for_times(times: Array, events: Array, first: Array) -> Array:
    """Log-rank scores. The effect is the log of Cox's hazard ratio, with Breslow's ties. The
    martingale residuals are taken as straight lines through their values at no effect and at its
    estimate, so the interval holds a ratio of 1 just when the test does not reject it."""
    _, place = np.unique(times, return_inverse=True)
    deaths = np.bincount(place, events)

    def residuals(log_ratio: float) -> tuple[Array, Array]:
        """And how fast each falls as the ratio grows."""
        risk = np.exp(log_ratio * first)
        at_risk = np.bincount(place, risk)[::-1].cumsum()[::-1]
        share = np.bincount(place, risk * first)[::-1].cumsum()[::-1] / at_risk
        hazard, shared = (deaths / at_risk).cumsum(), (deaths * share / at_risk).cumsum()
        return events - risk * hazard[place], risk * (first * hazard[place] - shared[place])

    def excess(log_ratio: float) -> float:
        return float(residuals(log_ratio)[0] @ first)

    tested, low, high = residuals(0)[0], -_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO
    if excess(low) < 0.01 or excess(high) > -0.01:  # the likelihood has no highest point
        return np.stack([tested, np.zeros(len(times))])
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if excess(middle) > 0 else (low, middle)
    left, tangent = residuals(low)
    return np.stack([tested, (tested - left) / low if abs(low) > _SHORTEST_CHORD else tangent])


def adjusted(scores: Array, covariates: Sequence[Mapping[Hashable, float]]) -> Array:
    """What least squares leaves of each row, given each subject's covariates and a constant.
    A covariate that a subject lacks is zero."""
    names = dict.fromkeys(name for own in covariates for name in own)
    columns = {name: place for place, name in enumerate(names, 1)}
    table = np.zeros((len(covariates), 1 + len(columns)))
    table[:, 0] = 1
    for row, own in zip(table, covariates, strict=True):
        row[[columns[name] for name in own]] = list(own.values())
    table[:, 1:] -= table[:, 1:].mean(axis=0)
    table /= np.maximum(abs(table).max(axis=0), _TINY)
    left: Array = scores - (table @ np.linalg.lstsq(table, scores.T, rcond=_TINY)[0]).T
    return left


def estimate(level: float, slope: float) -> float | None:
    """From the real trial's differences. None if the data cannot tell the effect."""
    return level / slope if slope > _TINY else None


def reaches(real: Array, redrawn: Array) -> Array:
    """For each replicate, the least and the greatest θ at which it is as extreme as the real trial.
    Each argument is the difference in `level`, then in `slope`."""
    (level, slope), (levels, slopes) = real, redrawn
    bounded = abs(slopes) < slope * (1 - _TINY)
    slopes = np.where(bounded, slopes, 0)
    ends = np.sort([(level - levels) / (slope - slopes), (level + levels) / (slope + slopes)], 0)
    return np.where(bounded, ends, [[-np.inf], [np.inf]])


def not_rejected(ends: Array) -> tuple[float, float] | None:
    """The effects whose p-value is above 5%. None if the replicates cannot rule any out."""
    needed = int(TAILS * (ends.shape[1] + 1))  # replicates as extreme, beside the real trial
    if needed < 1:
        return None
    low, high = np.sort(ends[0])[needed - 1], np.sort(ends[1])[-needed]
    return (float(low), float(high)) if np.isfinite([low, high]).all() else None

"""Array types. Narrow integers are what make the arithmetic fast."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def integer_type(largest: int) -> np.dtype[Any]:
    """The narrowest type that holds ±largest: beyond 64 bits, Python's own integers."""
    for kind in (np.int16, np.int32, np.int64):
        if largest <= np.iinfo(kind).max:
            return np.dtype(kind)
    return np.dtype(object)


def pick(bounds: Array, draws: Array) -> Array:
    """`Chances.pick`, for each replicate. `bounds` leaves out the last, which is 1."""
    return count_true(bounds <= draws)


def choose(shares: Array, draws: Array) -> Array:
    """The same, from each arm's share of the chances."""
    ends = shares.copy()
    for arm in range(1, len(ends)):
        ends[arm] += ends[arm - 1]
    return pick(ends[:-1] / ends[-1], draws)


def marks_of(chosen: Array, arms: int) -> Array:
    """By arm and replicate: 1 for the arm chosen, and otherwise 0."""
    own = np.arange(arms, dtype=np.int8 if arms < 128 else np.intp)[:, None]
    marks: Array = (own == chosen).view(np.int8)
    return marks


def count_true(marks: Array) -> Array:
    """Along the first axis. Adding bytes as bytes spares NumPy a conversion."""
    if len(marks) == 1:
        return marks.view(np.int8).reshape(marks.shape[1:])
    counts: Array = marks.view(np.int8).sum(axis=0, dtype=np.int8 if len(marks) < 128 else np.intp)
    return counts

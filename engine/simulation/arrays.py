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
    chosen: Array = (bounds <= draws).sum(axis=0, dtype=integer_type(len(bounds)))
    return chosen

"""A restricted method's shares for many replicates at once, by the live engine's own function."""

from collections.abc import Sequence

import numpy as np

from engine import restricted
from engine.design import Design
from engine.parts import Restricted
from engine.simulation.arrays import Array


def shares_of(design: Design, method: Restricted, counts: Array) -> Array:
    """Both are by virtual arm and replicate. Floats hold the whole numbers: exactly up to 2⁵³,
    and beyond that to the last place or two of a draw, where an integer would overflow."""
    floats = counts.astype(float)
    ratios = [arm.ratio for arm in design.virtual_arms]
    stratum = restricted.Stratum(list(floats), floats.min(0), floats.sum(0), ratios, _entry)
    return np.array(restricted.shares(method, stratum))


def _entry(table: Sequence[int], places: Array) -> Array:
    return np.array(table, float).take(places.astype(np.intp), mode="clip")

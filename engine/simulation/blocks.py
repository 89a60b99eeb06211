"""The next slot of a permuted block, for many replicates at once."""

import numpy as np

from engine.design import Design
from engine.parts import Blocks
from engine.simulation.arrays import Array, choose


def next_in_block(
    design: Design, method: Blocks, counts: Array, opened: Array, draws: Array, size_draws: Array
) -> tuple[Array, Array]:
    """The arms chosen, and `opened` brought up to date.

    `counts` is the stratum's slots used, by arm and replicate. `opened` is the total size of the
    blocks that it has begun, in multiples of the ratios' sum.
    """
    ratios = [arm.ratio for arm in design.arms]
    repeats = np.array(method.sizes, opened.dtype) // sum(ratios)
    finished = counts.sum(axis=0, dtype=opened.dtype) == opened * sum(ratios)
    opened = opened + finished * repeats.take((size_draws * len(repeats)).astype(np.intp))
    return choose(slots_left(design, counts, opened), draws), opened


def slots_left(design: Design, counts: Array, opened: Array) -> Array:
    """In the open block, by arm and replicate."""
    ratios = np.array([arm.ratio for arm in design.arms], opened.dtype)
    left: Array = ratios[:, None] * opened - counts
    return left

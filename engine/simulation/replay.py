"""A simulation's own trials, row by row, through the live engine."""

from collections.abc import Iterator

import numpy as np

from engine.allocation import Allocation
from engine.decisions import decide_from_draws, decide_from_list, slots_of
from engine.keys import Tally
from engine.parts import PreparedList
from engine.simulation.arrays import Array
from engine.simulation.plan import Plan
from engine.tally import record

_ROWS_IN_HAND = 500_000


def allocations(plan: Plan) -> Iterator[tuple[int, Allocation]]:
    """Each allocation that `simulate` sums up, with its evidence, after its replicate's number."""
    design, prepared = plan.design, slots_of(plan.lists)
    for replicate, arrivals in enumerate(_replicates(plan), 1):
        tally: Tally = {}
        for number, (draw, size_draw, *rows) in enumerate(arrivals.tolist(), 1):
            levels = plan.population.subject([int(row) for row in rows])
            for name in plan.unused:
                levels.pop(name, None)
            if isinstance(design.method, PreparedList):
                allocation = decide_from_list(design, tally, levels, number, prepared)
            else:
                allocation = decide_from_draws(design, tally, levels, number, draw, size_draw)
            record(design, tally, allocation)
            yield replicate, allocation


def _replicates(plan: Plan) -> Iterator[Array]:
    """Arrivals come a position at a time. Drawing them again is cheaper than holding them all."""
    width = max(1, _ROWS_IN_HAND // plan.subjects)
    for batch in range(plan.batches):
        size = plan.replicates_in(batch)
        for first in range(0, size, width):
            last = min(size, first + width)
            kept = np.empty((plan.subjects, 2 + len(plan.population.samplers), last - first))
            for position, arrival in enumerate(plan.arrivals(batch)):
                columns = (arrival.draws, arrival.size_draws, *arrival.rows)
                kept[position] = [column[first:last] for column in columns]
            yield from kept.transpose(2, 0, 1)

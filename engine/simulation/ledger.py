"""The tallies of a batch of replicates, in one array."""

from collections.abc import Sequence
from functools import cached_property
from math import prod

import numpy as np

from engine.simulation.arrays import Array, integer_type
from engine.simulation.population import Population

Crossing = tuple[str, ...]
"""Columns whose levels are crossed to make one table of counts, such as site and sex."""


class Layout:
    """Where each table of counts lies among a replicate's cells."""

    def __init__(
        self, population: Population, crossings: Sequence[Crossing], arms: int, subjects: int
    ) -> None:
        self.population = population
        self.crossings = [tuple(dict.fromkeys(crossing)) for crossing in crossings]
        self.shapes = [
            tuple(len(population.levels[name]) for name in crossing) for crossing in self.crossings
        ]
        sizes = [prod(shape) for shape in self.shapes]
        self.starts = [sum(sizes[:table]) for table in range(len(sizes))]
        self.cells = sum(sizes)
        self.arms = arms
        self.count_type = integer_type(subjects)
        # A cell is padded to whole machine words, so that it is read and written in one move.
        self.lanes = 2 if arms == 2 else -(-arms // 4) * 4
        self.cell_bytes = self.lanes * self.count_type.itemsize

    @cached_property
    def offsets(self) -> list[Array]:
        """For each sampler, what each of its profiles adds to the cell index in each table."""
        offsets = []
        for sampler in self.population.samplers:
            offset = np.zeros((len(self.crossings), len(sampler.rows)), np.intp)
            for table, crossing in enumerate(self.crossings):
                for axis, name in enumerate(crossing):
                    if name in sampler.columns:
                        stride = prod(self.shapes[table][axis + 1 :])
                        offset[table] += stride * self.population.codes(sampler, name)
            offsets.append(offset)
        offsets[0] += np.array(self.starts)[:, None]
        return offsets


class Ledger:
    """`read` fetches the next subject's cell of every table; `add` then counts the subject."""

    def __init__(self, layout: Layout, replicates: int) -> None:
        self._layout = layout
        self._offsets = layout.offsets
        self._replicates = replicates
        word = np.dtype(np.uint32 if layout.cell_bytes == 4 else np.uint64)
        self._counts = np.zeros((replicates * layout.cells, layout.lanes), layout.count_type)
        self._words = self._counts.view(word)
        self._one = np.eye(layout.arms, layout.lanes, dtype=layout.count_type).view(word)
        self._first_cells = np.arange(replicates) * layout.cells
        tables = len(layout.crossings)
        self.cells = np.empty((tables, replicates), np.intp)
        self._read = np.empty((tables, replicates, self._words.shape[1]), word)
        self._lanes = self._read.view(layout.count_type)[..., : layout.arms].transpose(2, 0, 1)
        whole = word if self._words.shape[1] == 1 else np.dtype((np.void, layout.cell_bytes))
        self._whole_cells = self._words.view(whole).ravel()
        self._whole_read = self._read.view(whole)[..., 0]

    def read(self, rows: Sequence[Array]) -> Array:
        """Counts by arm, table and replicate, for the subjects with these profiles."""
        # Indices are in range by construction, and "wrap" is the mode that need not buffer.
        self._offsets[0].take(rows[0], axis=1, out=self.cells, mode="wrap")
        for offset, row in zip(self._offsets[1:], rows[1:], strict=True):
            self.cells += offset.take(row, axis=1)
        self.cells += self._first_cells
        self._whole_cells.take(self.cells, out=self._whole_read, mode="wrap")
        return self._lanes.copy()

    def add(self, chosen: Array) -> None:
        self._read += self._one.take(chosen, axis=0, mode="wrap")
        self._whole_cells[self.cells] = self._whole_read

    def by_level(self, name: str) -> Array:
        """Counts by arm, level of `name` and replicate."""
        layout = self._layout
        tables = [table for table, crossing in enumerate(layout.crossings) if name in crossing]
        table = min(tables, key=lambda each: prod(layout.shapes[each]))
        start, shape = layout.starts[table], layout.shapes[table]
        cells = self._counts.reshape(self._replicates, layout.cells, layout.lanes)
        counts = cells[:, start : start + prod(shape), : layout.arms].T.copy()
        counts = counts.reshape(layout.arms, *shape, self._replicates)
        others = [axis for axis, each in enumerate(layout.crossings[table], 1) if each != name]
        summed: Array = counts.sum(axis=tuple(others), dtype=np.int64)
        return summed

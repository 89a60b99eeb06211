"""The tallies of a batch of replicates, in arrays."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from math import prod
from typing import Literal

import numpy as np

from engine.simulation.arrays import Array, integer_type, marks_of
from engine.simulation.population import Population

Crossing = tuple[str, ...]
"""Columns whose levels are crossed to make one table of counts, such as site and sex."""
Reading = Literal["counts", "differences", "nothing"]
"""What a method needs to read at each step. The full counts are always there at the end."""

_HALF_A_BYTE = 63
_SWEPT_PER_TABLE = 48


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

    @cached_property
    def fits(self) -> list[Array]:
        """For each sampler, by cell and profile: whether the profile could be in the cell."""
        fits = []
        for sampler in self.population.samplers:
            fit = np.ones((self.cells, len(sampler.rows)), bool)
            for start, crossing, shape in zip(
                self.starts, self.crossings, self.shapes, strict=True
            ):
                for name, levels in zip(crossing, np.indices(shape), strict=True):
                    if name in sampler.columns:
                        same = levels.reshape(-1, 1) == self.population.codes(sampler, name)
                        fit[start : start + len(same)] &= same
            fits.append(fit)
        return fits


class Tables(ABC):
    """`read` or `meet` finds the next subject's cell of every table; `add` then counts them."""

    def __init__(self, layout: Layout, replicates: int) -> None:
        self.layout = layout
        self._replicates = replicates

    @abstractmethod
    def meet(self, rows: Sequence[Array]) -> None:
        """The next subjects have these profiles."""

    @abstractmethod
    def read(self, rows: Sequence[Array]) -> Array:
        """Meets the next subjects, and gives their counts by arm, table and replicate."""

    @abstractmethod
    def add(self, chosen: Array, marks: Array | None = None) -> None:
        """`marks` saves making `marks_of` the arms again."""

    @abstractmethod
    def _cells(self, start: int, stop: int) -> Array:
        """Counts by arm, cell and replicate."""

    def by_level(self, name: str) -> Array:
        """Counts by arm, level of `name` and replicate."""
        layout = self.layout
        tables = [table for table, crossing in enumerate(layout.crossings) if name in crossing]
        table = min(tables, key=lambda each: prod(layout.shapes[each]))
        start, shape = layout.starts[table], layout.shapes[table]
        counts = self._cells(start, start + prod(shape))
        counts = counts.reshape(layout.arms, *shape, self._replicates)
        others = [axis for axis, each in enumerate(layout.crossings[table], 1) if each != name]
        summed: Array = counts.sum(axis=tuple(others), dtype=layout.count_type)
        return summed


def ledger_for(layout: Layout, replicates: int, reading: Reading) -> Tables:
    """The quicker kind."""
    most = _SWEPT_PER_TABLE * len(layout.crossings) * (2 if reading == "nothing" else 1)
    if layout.cells * (layout.arms + 2) <= most:
        return Swept(layout, replicates, reading)
    return Ledger(layout, replicates)


class Ledger(Tables):
    """Goes to each subject's own cells, so its cost does not grow with their number."""

    def __init__(self, layout: Layout, replicates: int) -> None:
        super().__init__(layout, replicates)
        self._offsets = layout.offsets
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

    def meet(self, rows: Sequence[Array]) -> None:
        # Indices are in range by construction, and "clip" is the quickest mode.
        self._offsets[0].take(rows[0], axis=1, out=self.cells, mode="clip")
        for offset, row in zip(self._offsets[1:], rows[1:], strict=True):
            self.cells += offset.take(row, axis=1)
        self.cells += self._first_cells
        self._whole_cells.take(self.cells, out=self._whole_read, mode="clip")

    def read(self, rows: Sequence[Array]) -> Array:
        self.meet(rows)
        return self._lanes.copy()

    def add(self, chosen: Array, marks: Array | None = None) -> None:
        self._read += self._one.take(chosen, axis=0, mode="clip")
        self._whole_cells[self.cells] = self._whole_read

    def _cells(self, start: int, stop: int) -> Array:
        cells = self._counts.reshape(self._replicates, self.layout.cells, self.layout.lanes)
        return cells[:, start:stop, : self.layout.arms].T.copy()


class Swept(Tables):
    """Goes over every cell, with a mask of the subjects' own. A processor takes many cells in one
    instruction, so with few cells that is quicker than going to each. Single bytes are quicker
    still, so whatever the method need not read is carried to a wider array from time to time."""

    def __init__(self, layout: Layout, replicates: int, reading: Reading) -> None:
        super().__init__(layout, replicates)
        shape = layout.arms, layout.cells, replicates
        self._carried = np.zeros(shape, layout.count_type)
        self._counts = np.zeros(shape, layout.count_type if reading == "counts" else np.int8)
        self._reading, self._added = reading, 0
        self._work = np.empty_like(self._counts)
        self._mask = np.empty_like(self._counts[0])
        self._spans = list(pairwise([*layout.starts, layout.cells]))
        width = 8 * self._mask.itemsize
        unsigned = self._mask.view(f"u{self._mask.itemsize}")
        self._words = []
        for first in range(0, layout.cells, width):
            mask = unsigned[first : first + width]
            shifts = np.arange(len(mask), dtype=mask.dtype)[:, None]
            fits = (fit[first : first + width] << shifts for fit in layout.fits)
            self._words.append((mask, shifts, [each.sum(0, mask.dtype) for each in fits]))

    def meet(self, rows: Sequence[Array]) -> None:
        for mask, shifts, words in self._words:
            own = words[0].take(rows[0], mode="clip")
            for sampler in range(1, len(rows)):
                own &= words[sampler].take(rows[sampler], mode="clip")
            np.right_shift(own, shifts, out=mask)

    def read(self, rows: Sequence[Array]) -> Array:
        self.meet(rows)
        # Only the lowest bit is the cell's own. In `add`, the marks clear the others.
        self._mask &= 1
        own = np.multiply(self._counts, self._mask, out=self._work)
        found = np.empty((len(own), len(self._spans), self._replicates), own.dtype)
        for table, (start, stop) in enumerate(self._spans):
            np.add.reduce(own[:, start:stop], 1, own.dtype, out=found[:, table])
        return found

    def add(self, chosen: Array, marks: Array | None = None) -> None:
        marks = marks_of(chosen, self.layout.arms) if marks is None else marks
        marks = marks.astype(self._mask.dtype, copy=False)
        self._counts += np.bitwise_and(self._mask, marks[:, None], out=self._work)
        self._added += 1
        if self._added % _HALF_A_BYTE == 0 and self._counts.itemsize == 1:
            self._carry()

    def _carry(self) -> None:
        spare = self._counts if self._reading == "nothing" else self._counts.min(axis=0)
        self._carried += spare
        self._counts -= spare
        if self._counts.max() > _HALF_A_BYTE:
            self._counts = self._counts.astype(self.layout.count_type)
            self._work = np.empty_like(self._counts)

    def _cells(self, start: int, stop: int) -> Array:
        counts: Array = self._carried[:, start:stop] + self._counts[:, start:stop]
        return counts

"""The running state of a trial, and the events that change it.

A row is, for minimisation, each virtual arm's count at one level; for a restricted method, its
count in the stratum; for blocks, the stratum's block number, that block's size and each arm's
count within it; for a list, the slots used. `engine.sufficient` describes its own rows.
A missing row counts nobody. Every function checks first and writes last, so an error leaves
the tally as it was.
"""

from collections import ChainMap
from collections.abc import Mapping, Sequence

from engine.allocation import Allocation
from engine.design import Design
from engine.errors import TallyError
from engine.keys import Levels, Tally
from engine.parts import Balancing, Blocks, PreparedList, Restricted, SufficientBalance

TallyView = Mapping[str, Sequence[int]]

_COUNTING = Balancing | Restricted
_OTHER_DESIGN = "The tally was kept for other arms or ratios. Use its own design."


def tally_keys(design: Design, levels: Levels) -> list[str]:
    """Every key that is read or written for a subject with these levels."""
    return list(design.keys.of(levels))


def read_rows(design: Design, tally: TallyView, keys: Sequence[str]) -> list[Sequence[int]]:
    empty, rows = design.empty_row, []
    for key in keys:
        row = tally.get(key, empty)
        if len(row) != len(empty):
            raise TallyError(_OTHER_DESIGN)
        rows.append(row)
    return rows


def record(design: Design, tally: Tally, allocation: Allocation) -> None:
    """Count an allocation."""
    keys = design.keys.of(allocation.levels)
    index = _index(design, allocation.virtual_arm)
    if design.virtual_names[index] != allocation.arm:
        raise TallyError("The allocation was made for other arms or ratios. Use its own design.")
    if allocation.manual and not isinstance(design.method, Balancing):
        return
    if isinstance(design.method, _COUNTING):
        tally.update(_counted(design, tally, keys, allocation.levels, index, 1))
    elif isinstance(design.method, Blocks):
        tally[keys[0]] = _block_after(design, read_rows(design, tally, keys)[0], allocation)
    elif isinstance(design.method, PreparedList):
        [[used]] = read_rows(design, tally, keys)
        _require_next(allocation.block_position == used + 1)
        tally[keys[0]] = [used + 1]


def withdraw(design: Design, tally: Tally, levels: Levels, virtual_arm: int) -> None:
    """Stop counting a subject who was randomised in error. A used slot stays used."""
    if isinstance(design.method, Balancing):
        index = _index(design, virtual_arm)
        tally.update(_counted(design, tally, design.keys.of(levels), levels, index, -1))


def correct(
    design: Design, tally: Tally, old_levels: Levels, new_levels: Levels, virtual_arm: int
) -> None:
    """Count a subject at corrected levels from now on. A stratum stays as first entered."""
    if isinstance(design.method, Balancing):
        index, keys = _index(design, virtual_arm), design.keys.of
        left = _counted(design, tally, keys(old_levels), old_levels, index, -1)
        between = ChainMap(left, tally)
        joined = _counted(design, between, keys(new_levels), new_levels, index, 1)
        tally.update(left | joined)


def _index(design: Design, virtual_arm: int) -> int:
    if not 1 <= virtual_arm <= len(design.virtual_arms):
        raise TallyError(f"The virtual arm must be from 1 to {len(design.virtual_arms)}.")
    return virtual_arm - 1


def _counted(
    design: Design, tally: TallyView, keys: Sequence[str], levels: Levels, index: int, change: int
) -> Tally:
    if isinstance(design.method, SufficientBalance):
        return design.voters.counted(tally, keys, levels, index, change)
    empty, changed = design.empty_row, {}
    for key in keys:
        changed[key] = counts = list(tally.get(key, empty))
        if len(counts) != len(empty):
            raise TallyError(_OTHER_DESIGN)
        counts[index] += change
        if counts[index] < 0:
            raise TallyError("No such subject is counted. Give the levels last recorded.")
    return changed


def _block_after(design: Design, row: Sequence[int], allocation: Allocation) -> list[int]:
    number, size, *used = row
    if sum(used) == size:
        number, size, used = number + 1, allocation.block_size or 0, [0] * len(used)
    _require_next(
        (allocation.block_number, allocation.block_size, allocation.block_position)
        == (number, size, sum(used) + 1)
    )
    used[design.arm_index(allocation.first_choice or allocation.arm)] += 1
    return [number, size, *used]


def _require_next(is_next: bool) -> None:
    if not is_next:
        raise TallyError(
            "The allocation is not for its stratum's next slot. Record each one once, in order."
        )

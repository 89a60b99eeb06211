"""Making an allocation. Nothing here changes the tally: `record` does that."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from engine import restricted
from engine.allocation import Allocation, drawn
from engine.checks import is_whole, require
from engine.design import Design
from engine.draws import generate, keyed_draw
from engine.errors import EngineError, ListExhausted
from engine.keys import Levels
from engine.parts import Blocks, Minimisation, PreparedList, Restricted, SufficientBalance
from engine.rules import Chances
from engine.tally import TallyView, read_rows

Prepared = Callable[[tuple[str, ...], int], str | None]
"""Given a stratum and a position from 0: the list's arm there, or None past its end."""


def slots_of(lists: Mapping[tuple[str, ...], Sequence[str]]) -> Prepared:
    """Reads prepared lists that are held in memory, by stratum."""

    def slot(stratum: tuple[str, ...], position: int) -> str | None:
        slots = lists.get(stratum, ())
        return slots[position] if position < len(slots) else None

    return slot


def decide(
    design: Design,
    tally: TallyView,
    levels: Levels,
    seed: bytes,
    number: int,
    prepared: Prepared | None = None,
) -> Allocation:
    """The trial's `number`th allocation. The same arguments always give the same one."""
    number = _checked(design, number)
    method = design.method
    if isinstance(method, PreparedList):
        return decide_from_list(design, tally, levels, number, prepared)
    draw, generator_seed = generate(method.generator, seed, "arm", number)
    size_draw = 0.0
    if isinstance(method, Blocks):
        size_draw, _ = generate(method.generator, seed, "block size", number)
    return decide_from_draws(design, tally, levels, number, draw, size_draw, generator_seed)


def decide_from_draws(
    design: Design,
    tally: TallyView,
    levels: Levels,
    number: int,
    draw: float,
    size_draw: float = 0.0,
    generator_seed: int | None = None,
) -> Allocation:
    """The allocation that a given draw makes. `size_draw` picks the size if a block begins."""
    if not (0 <= draw < 1 and 0 <= size_draw < 1):
        raise EngineError("A draw must be at least 0 and less than 1.")
    method = design.method
    keys = design.keys.of(levels)
    scores: tuple[float, ...] = ()
    more: Mapping[str, object] = {}
    if isinstance(method, Minimisation) and number > method.run_in:
        scores, _, chances = design.minimiser.weigh(read_rows(design, tally, keys))
    elif isinstance(method, Blocks):
        more, chances = _next_in_block(design, method, read_rows(design, tally, keys)[0], size_draw)
    elif isinstance(method, Restricted):
        chances = restricted.chances(method, design.virtual_arms, read_rows(design, tally, keys)[0])
    elif isinstance(method, SufficientBalance):
        levels, chances = _as_text(levels), design.by_ratio
        if number > method.run_in:
            p_values, scores, chances = design.voters.poll(tally, keys, levels)
            more = {"p_values": p_values}
    elif isinstance(method, PreparedList):
        raise EngineError("A prepared list takes no draw. Use decide.")
    else:
        chances = design.by_ratio
    index = chances.pick(draw)
    return drawn(
        {
            "number": int(number),
            "levels": dict(levels),
            "arm": design.virtual_names[index],
            "virtual_arm": index + 1,
            "scores": scores,
            "probabilities": chances.probabilities,
            "draw": draw,
            "generator_seed": generator_seed,
            **more,
        }
    )


def manual(design: Design, levels: Levels, arm: str, seed: bytes, number: int) -> Allocation:
    """An allocation made outside the system. A balancing method counts it; it takes no slot."""
    number = _checked(design, number)
    design.keys.of(levels)
    virtual_arm = _draw_virtual_arm(design, arm, keyed_draw(seed, "manual", number))
    return Allocation(number, _as_text(levels), arm, virtual_arm, manual=True)


def force(design: Design, allocation: Allocation, arm: str, seed: bytes) -> Allocation:
    """Give another arm than the one drawn, for want of stock. The evidence is kept."""
    if allocation.manual or allocation.first_choice is not None:
        raise EngineError("Only an allocation as it was drawn can be forced to another arm.")
    if arm == allocation.arm:
        return allocation
    virtual_arm = _draw_virtual_arm(design, arm, keyed_draw(seed, "forced", allocation.number))
    return replace(allocation, arm=arm, virtual_arm=virtual_arm, first_choice=allocation.arm)


def _as_text(levels: Levels) -> dict[str, str]:
    """A numeric factor's value may have been given as a number."""
    return {name: str(level) for name, level in levels.items()}


def _checked(design: Design, number: int) -> int:
    require(Design, design, "The design", "Design(arms, factors, method)")
    if type(number) is int and number > 0:
        return number
    if not is_whole(number, 1):
        raise EngineError(f"Allocations are numbered from 1, so {number!r} is not a number of one.")
    return int(number)


def _draw_virtual_arm(design: Design, arm: str, draw: float) -> int:
    index = design.arm_index(arm)
    own = [place for place, each in enumerate(design.virtual_arms, 1) if each.arm == index]
    return own[int(draw * len(own))]


def _next_in_block(
    design: Design, method: Blocks, row: Sequence[int], size_draw: float
) -> tuple[dict[str, int], Chances]:
    """Drawing slot by slot, without replacement, makes every order of a block equally likely,
    and leaves no future allocation in the database for anyone to read."""
    number, size, *used = row
    if sum(used) == size:
        number, used = number + 1, [0] * len(used)
        size = method.sizes[int(size_draw * len(method.sizes))]
    repeats = size // sum(arm.ratio for arm in design.arms)
    left = [repeats * arm.ratio - taken for arm, taken in zip(design.arms, used, strict=True)]
    block = {"block_number": number, "block_size": size, "block_position": sum(used) + 1}
    return block, Chances.of(left, design.virtual_arms)


def decide_from_list(
    design: Design, tally: TallyView, levels: Levels, number: int, prepared: Prepared | None
) -> Allocation:
    if prepared is None:
        raise EngineError("This design allocates from a prepared list. Supply the list.")
    stratum = design.keys.stratum(levels)
    [[used]] = read_rows(design, tally, design.keys.of(levels))
    arm = prepared(stratum, used)
    if arm is None:
        raise ListExhausted(stratum)
    return Allocation(number, dict(levels), arm, design.arm_index(arm) + 1, block_position=used + 1)

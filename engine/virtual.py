"""Virtual arms: what a method chooses among.

Under `preserve`, and under every restricted method but the mass-weighted urn, an arm of ratio r
is r virtual arms. Otherwise each arm is one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from math import prod

from engine.parts import Arm, MassUrn, Method, Minimisation, Restricted, Treatment


@dataclass(frozen=True)
class Margin:
    """One level (or virtual level) of one treatment."""

    treatment: int
    level: int
    copy: int
    ratio: int


@dataclass(frozen=True)
class VirtualArm:
    arm: int
    """The real arm's index."""
    ratio: int
    margins: tuple[Margin, ...]
    """The margins that it lies in. Empty unless the trial is factorial."""


def count_virtual_arms(arms: Sequence[Arm], treatments: Sequence[Treatment], method: Method) -> int:
    """Counted without making them, since a mistyped ratio could ask for millions."""
    if not _splits(method):
        return len(arms)
    return prod(sum(ratios) for ratios in _axes(arms, treatments))


def virtual_arms(
    arms: Sequence[Arm], treatments: Sequence[Treatment], method: Method
) -> tuple[VirtualArm, ...]:
    """Every virtual arm, those of the first real arm first."""
    split = _splits(method)
    axes = [
        [
            [Margin(axis, level, copy, 1) for copy in range(ratio)]
            if split
            else [Margin(axis, level, 0, ratio)]
            for level, ratio in enumerate(ratios)
        ]
        for axis, ratios in enumerate(_axes(arms, treatments))
    ]
    return tuple(
        VirtualArm(arm, prod(margin.ratio for margin in margins), margins if treatments else ())
        for arm, cell in enumerate(product(*axes))
        for margins in product(*cell)
    )


def _splits(method: Method) -> bool:
    if isinstance(method, Minimisation):
        return method.unequal == "preserve"
    return isinstance(method, Restricted) and not isinstance(method, MassUrn)


def _axes(arms: Sequence[Arm], treatments: Sequence[Treatment]) -> list[tuple[int, ...]]:
    axes = [each.level_ratios for each in treatments] or [tuple(arm.ratio for arm in arms)]
    # 2:2 is 1:1, so that the treatment of unequal ratios has no effect on equal ones.
    return [(1,) * len(ratios) if len(set(ratios)) == 1 else ratios for ratios in axes]

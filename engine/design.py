"""A trial's design: its arms, its factors and its method. One that exists has been checked."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod

from engine.checks import arm_problems, factor_problems, is_whole, treatment_problems
from engine.errors import DesignError, EngineError
from engine.keys import Keys
from engine.method_checks import method_problems, method_warnings
from engine.minimiser import Minimiser
from engine.parts import (
    AnyRatios,
    Arm,
    Blocks,
    Factor,
    Method,
    Minimisation,
    Plain,
    Restricted,
    SufficientBalance,
    Treatment,
    whole_ratios,
)
from engine.rules import Chances, by_ratio
from engine.sufficient import Voters
from engine.virtual import VirtualArm, virtual_arms


@dataclass(frozen=True)
class Design(Plain):
    arms: Sequence[Arm]
    factors: Sequence[Factor]
    method: Method
    treatments: Sequence[Treatment] = ()
    """Set by `Design.factorial`."""

    def __post_init__(self) -> None:
        super().__post_init__()
        problems = list(treatment_problems(self.treatments)) if self.treatments else []
        if not problems:
            problems += arm_problems(self.arms, any_ratios=isinstance(self.method, AnyRatios))
        if not problems and not all(is_whole(arm.ratio, 1) for arm in self.arms):
            names, ratios = zip(*((arm.name, arm.ratio) for arm in self.arms), strict=True)
            object.__setattr__(self, "arms", tuple(map(Arm, names, whole_ratios(ratios))))
        if not problems and self.treatments and self.arms != _cells(self.treatments):
            problems.append(("arms", "are not the treatments' cells. Use Design.factorial."))
        sound_arms = None if problems else self.arms
        problems += factor_problems(self.factors)
        problems += method_problems(self.method, sound_arms, self.treatments, self.factors)
        if problems:
            raise DesignError(problems)

    @classmethod
    def factorial(
        cls, treatments: Sequence[Treatment], factors: Sequence[Factor], method: Method
    ) -> "Design":
        """A design whose arms are the treatments' cells, the first treatment changing slowest."""
        treatments = tuple(treatments)
        arms = () if any(treatment_problems(treatments)) else _cells(treatments)
        return cls(arms, factors, method, treatments)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        return tuple(method_warnings(self.method, self.arms, self.treatments))

    @cached_property
    def virtual_arms(self) -> tuple[VirtualArm, ...]:
        return virtual_arms(self.arms, self.treatments, self.method)

    @cached_property
    def virtual_names(self) -> tuple[str, ...]:
        """The name of the real arm of each virtual arm."""
        return tuple(self.arms[each.arm].name for each in self.virtual_arms)

    @cached_property
    def empty_row(self) -> tuple[int, ...]:
        """What a missing row of the tally stands for."""
        if isinstance(self.method, Minimisation | Restricted):
            return (0,) * len(self.virtual_arms)
        return (0,) * (len(self.arms) + 2 if isinstance(self.method, Blocks) else 1)

    @cached_property
    def keys(self) -> Keys:
        return Keys(self.factors, self.method)

    @cached_property
    def minimiser(self) -> Minimiser:
        if not isinstance(self.method, Minimisation):
            raise EngineError("This design does not use minimisation.")
        return Minimiser(self.method, self.virtual_arms, self.factors)

    @cached_property
    def voters(self) -> Voters:
        if not isinstance(self.method, SufficientBalance):
            raise EngineError("This design does not use minimal sufficient balance.")
        return Voters(self.method, self.virtual_arms, self.factors)

    @cached_property
    def by_ratio(self) -> Chances:
        """The chances of a purely random allocation."""
        return by_ratio(self.virtual_arms)

    def arm_index(self, name: str) -> int:
        for index, arm in enumerate(self.arms):
            if arm.name == name:
                return index
        known = ", ".join(arm.name for arm in self.arms)
        raise EngineError(f"{name!r} is not an arm of this design. Use one of: {known}.")


def _cells(treatments: Sequence[Treatment]) -> tuple[Arm, ...]:
    axes = [zip(each.levels, each.level_ratios, strict=True) for each in treatments]
    return tuple(
        Arm(" + ".join(level for level, _ in cell), prod(ratio for _, ratio in cell))
        for cell in product(*axes)
    )

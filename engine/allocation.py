"""An allocation, with the evidence from which it can be checked."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

ALGORITHM = 1
"""Goes up with any change that could alter an allocation or its evidence."""


@dataclass(frozen=True)
class Allocation:
    number: int
    """Its place in the trial, from 1."""
    levels: Mapping[str, str]
    arm: str
    virtual_arm: int
    """From 1, across all virtual arms; the arm's position where there are none."""
    scores: tuple[float, ...] = ()
    """One for each arm: the lowest among its virtual arms. For sufficient balance, its votes."""
    probabilities: tuple[float, ...] = ()
    """One for each arm: the sum over its virtual arms."""
    draw: float | None = None
    generator_seed: int | None = None
    """The seed given to Knuth's generator, if the design uses it."""
    block_number: int | None = None
    """From 1, within the stratum."""
    block_size: int | None = None
    block_position: int | None = None
    """From 1, within the block or the stratum's prepared list."""
    first_choice: str | None = None
    """The arm that was drawn, if another had to be given."""
    manual: bool = False
    algorithm: int = ALGORITHM
    p_values: Mapping[str, float | None] | None = None
    """For sufficient balance, by factor. A factor that could not yet be tested has None."""

    def to_dict(self) -> dict[str, Any]:
        lists = {"scores": list(self.scores), "probabilities": list(self.probabilities)}
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        # Other methods' evidence keeps the form in which it has always been stored and sealed.
        if (p_values := values.pop("p_values")) is not None:
            values["p_values"] = dict(p_values)
        return values | lists | {"levels": dict(self.levels)}

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> "Allocation":
        restored = dict(saved)
        restored["levels"] = dict(saved["levels"])
        restored["scores"] = tuple(saved["scores"])
        restored["probabilities"] = tuple(saved["probabilities"])
        return cls(**restored)


def drawn(values: dict[str, Any]) -> Allocation:
    """`Allocation(**values)`. A frozen class's own constructor takes a fifth of a decision."""
    allocation = object.__new__(Allocation)
    object.__setattr__(allocation, "__dict__", values)
    return allocation

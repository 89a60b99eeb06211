"""A trial in memory, for notebooks and scripts."""

import json
import secrets
from collections.abc import Iterable

from engine.allocation import ALGORITHM, Allocation
from engine.decisions import decide, manual, slots_of
from engine.design import Design
from engine.errors import EngineError
from engine.keys import Levels, Tally
from engine.parts import PreparedList
from engine.saving import design_from_dict, design_to_dict
from engine.tally import record

FORMAT = 1


class Randomiser:
    """Allocates one subject after another. Without a seed it makes a secret one."""

    def __init__(self, design: Design, seed: bytes | str | int | None = None) -> None:
        self.design = design
        if seed is None:
            seed = secrets.token_bytes(32)
        self.seed = seed if isinstance(seed, bytes) else str(seed).encode()
        self.tally: Tally = {}
        self._allocations: list[Allocation] = []
        self._lists: dict[tuple[str, ...], list[str]] = {}
        self._slots = slots_of(self._lists)

    def __repr__(self) -> str:
        return f"<Randomiser: {len(self._allocations)} allocated>"

    @property
    def allocations(self) -> tuple[Allocation, ...]:
        return tuple(self._allocations)

    @property
    def last(self) -> Allocation | None:
        return self._allocations[-1] if self._allocations else None

    def allocate(self, levels: Levels | None = None, /, **named: str) -> Allocation:
        """Allocate the next subject, whose levels are a mapping or keywords."""
        if levels is None or named:
            levels = {**(levels or {}), **named}
        number, slots = len(self._allocations) + 1, self._slots
        return self._keep(decide(self.design, self.tally, levels, self.seed, number, slots))

    def add_manual(self, arm: str, levels: Levels) -> Allocation:
        """Count a subject whose arm was decided elsewhere."""
        return self._keep(manual(self.design, levels, arm, self.seed, len(self._allocations) + 1))

    def extend_list(self, arms: Iterable[str], levels: Levels | None = None) -> None:
        """Add slots to the prepared list of the stratum with these levels."""
        if not isinstance(self.design.method, PreparedList):
            raise EngineError("This design takes no list. Give it the method PreparedList().")
        slots = [self.design.arms[self.design.arm_index(arm)].name for arm in arms]
        self._lists.setdefault(self.design.keys.stratum(levels or {}), []).extend(slots)

    def counts(self) -> dict[str, dict[str, dict[str, int]]]:
        """Subjects so far, by factor, level and arm."""
        arms = [arm.name for arm in self.design.arms]
        counts = {
            factor.name: {level: dict.fromkeys(arms, 0) for level in factor.levels or ()}
            for factor in self.design.factors
        }
        for allocation in self._allocations:
            for name, by_level in counts.items():
                by_arm = by_level.setdefault(allocation.levels[name], dict.fromkeys(arms, 0))
                by_arm[allocation.arm] += 1
        return counts

    def to_json(self) -> str:
        """The whole state. It holds the seed, so whoever reads it can predict the trial."""
        return json.dumps(
            {
                "format": FORMAT,
                "algorithm": ALGORITHM,
                "design": design_to_dict(self.design),
                "seed": self.seed.hex(),
                "lists": list(self._lists.items()),
                "allocations": [allocation.to_dict() for allocation in self._allocations],
            }
        )

    @classmethod
    def from_json(cls, text: str, design: Design | None = None) -> "Randomiser":
        """Restore a saved state, re-deriving each allocation to check it.

        `design` is needed only if it has custom functions given as callables.
        """
        try:
            saved = json.loads(text)
            if (saved["format"], saved["algorithm"]) != (FORMAT, ALGORITHM):
                raise EngineError("The state was saved by another version. Restore it with that.")
            if design is not None and design_to_dict(design) != saved["design"]:
                raise EngineError("The state was saved under another design. Pass that one.")
            restored = cls(
                design or design_from_dict(saved["design"]), bytes.fromhex(saved["seed"])
            )
            restored._lists |= {tuple(stratum): list(arms) for stratum, arms in saved["lists"]}
            for allocation in map(Allocation.from_dict, saved["allocations"]):
                restored._replay(allocation)
        except EngineError:
            raise
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise EngineError(f"This is not a state written by to_json ({error!r}).") from error
        return restored

    def _replay(self, saved: Allocation) -> None:
        if saved.manual:
            derived = self.add_manual(saved.arm, saved.levels)
        else:
            derived = self.allocate(saved.levels)
        if derived != saved:
            raise EngineError(
                f"Allocation {derived.number} does not follow from the seed and those before it. "
                "The state has been altered: restore an intact copy."
            )

    def _keep(self, allocation: Allocation) -> Allocation:
        record(self.design, self.tally, allocation)
        self._allocations.append(allocation)
        return allocation

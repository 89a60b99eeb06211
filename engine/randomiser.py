"""A trial in memory, for notebooks and scripts."""

import json
import secrets
from collections import Counter, deque
from collections.abc import Iterable, Mapping

from engine.allocation import ALGORITHM, Allocation
from engine.checks import described, is_whole, require
from engine.decisions import decide, manual, slots_of
from engine.design import Design
from engine.errors import EngineError, LevelError
from engine.keys import Levels, Tally
from engine.parts import Plain, PreparedList
from engine.saving import design_from_dict, design_to_dict
from engine.tally import correct, record, withdraw
from engine.text_table import TextTable

_MOST_LEVELS = 20  # of a factor that the summary shows
FORMAT = 1


class Randomiser:
    """Allocates one subject after another. Without a seed it makes a secret one."""

    def __init__(self, design: Design, seed: bytes | str | int | None = None) -> None:
        self.design = require(Design, design, "The design", "Design(arms, factors, method)")
        # A generator's text is the same whatever its state, so anybody could guess that seed.
        is_generator = hasattr(seed, "random") or hasattr(seed, "random_raw")
        if is_generator or isinstance(seed, Plain | Mapping | list):
            raise EngineError(f"A seed is bytes, text or a whole number, not {described(seed)}.")
        if seed is None:
            seed = secrets.token_bytes(32)
        self.seed = seed if isinstance(seed, bytes) else str(seed).encode()
        self.tally: Tally = {}
        self._allocations: list[Allocation] = []
        self._levels: dict[int, Levels] = {}  # as they now stand, of those who are still counted
        # After how many allocations each came, whom it was for, and any new levels.
        self._changes: list[tuple[int, int, Levels | None]] = []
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
        levels = _merged(levels, named)
        number, slots = len(self._allocations) + 1, self._slots
        return self._keep(decide(self.design, self.tally, levels, self.seed, number, slots))

    def add_manual(self, arm: str, levels: Levels) -> Allocation:
        """Count a subject whose arm was decided elsewhere."""
        require(str, arm, "The arm, which comes before the levels,", "its name")
        return self._keep(manual(self.design, levels, arm, self.seed, len(self._allocations) + 1))

    def correct(self, number: int, levels: Levels | None = None, /, **named: str) -> None:
        """Put some of a subject's levels right from now on. Their allocation does not change."""
        made, was = self._counted(number)
        now = {**was, **_merged(levels, named)}
        self.design.keys.of(now)
        now = {name: str(level) for name, level in now.items()}
        correct(self.design, self.tally, was, now, made.virtual_arm)
        self._levels[made.number] = now
        self._changes.append((len(self._allocations), made.number, now))

    def withdraw(self, number: int) -> None:
        """Stop counting a subject who was randomised in error. A used slot stays used."""
        made, levels = self._counted(number)
        withdraw(self.design, self.tally, levels, made.virtual_arm)
        del self._levels[made.number]
        self._changes.append((len(self._allocations), made.number, None))

    def _counted(self, number: int) -> tuple[Allocation, Levels]:
        if not is_whole(number, 1) or number > len(self._allocations):
            raise EngineError(
                f"{_named(number)} is not the number of an allocation. Give its `number`: "
                f"{len(self._allocations)} have been made."
            )
        if number not in self._levels:
            raise EngineError(f"Subject {number} has been withdrawn already.")
        return self._allocations[number - 1], self._levels[number]

    def extend_list(self, arms: Iterable[str], levels: Levels | None = None) -> None:
        """Add slots to the prepared list of the stratum with these levels."""
        if not isinstance(self.design.method, PreparedList):
            raise EngineError("This design takes no list. Give it the method PreparedList().")
        slots = [self.design.arms[self.design.arm_index(arm)].name for arm in arms]
        self._lists.setdefault(self.design.keys.stratum(levels or {}), []).extend(slots)

    def counts(self) -> dict[str, dict[str, dict[str, int]]]:
        """Subjects so far, by factor, level and arm, after any corrections and withdrawals."""
        arms = [arm.name for arm in self.design.arms]
        counts = {
            factor.name: {level: dict.fromkeys(arms, 0) for level in factor.levels or ()}
            for factor in self.design.factors
        }
        for number, levels in self._levels.items():
            for name, by_level in counts.items():
                by_arm = by_level.setdefault(levels[name], dict.fromkeys(arms, 0))
                by_arm[self._allocations[number - 1].arm] += 1
        return counts

    def summary(self) -> TextTable:
        """The `counts`, as a short table that shows itself in a notebook or at a prompt."""
        arms = [arm.name for arm in self.design.arms]
        totals = Counter(self._allocations[number - 1].arm for number in self._levels)
        rows = [("All", *(totals[arm] for arm in arms))]
        for factor, (name, by_level) in zip(
            self.design.factors, self.counts().items(), strict=True
        ):
            if len(by_level) <= _MOST_LEVELS and not factor.numeric:
                rows += [(f"{name} = {k}", *own.values()) for k, own in by_level.items()]
        return TextTable(("Subjects", *arms), rows)

    def to_json(self) -> str:
        """The whole state. It holds the seed, so whoever reads it can predict the trial."""
        changes = {"changes": self._changes} if self._changes else {}
        return json.dumps(
            {
                "format": FORMAT,
                "algorithm": ALGORITHM,
                "design": design_to_dict(self.design),
                "seed": self.seed.hex(),
                "lists": list(self._lists.items()),
                "allocations": [allocation.to_dict() for allocation in self._allocations],
                **changes,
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
            changes = deque(saved.get("changes", ()))
            for allocation in map(Allocation.from_dict, saved["allocations"]):
                restored._replay(allocation)
                while changes and changes[0][0] == allocation.number:
                    _, number, levels = changes.popleft()
                    if levels is None:
                        restored.withdraw(number)
                    else:
                        restored.correct(number, levels)
            if changes:
                raise ValueError("a correction is out of order")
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
        self._levels[allocation.number] = allocation.levels
        return allocation


def _merged(levels: Levels | None, named: Levels) -> Levels:
    if levels is None:
        return named
    if not hasattr(levels, "items"):
        raise LevelError(f"Give the levels by name, as sex='Female', not as {described(levels)}.")
    return {**levels, **named} if named else levels


def _named(value: object) -> str:
    return "An Allocation" if isinstance(value, Allocation) else repr(value)

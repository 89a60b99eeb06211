"""Where simulated subjects come from."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from math import isfinite, prod

import numpy as np

from engine.errors import EngineError, LevelError
from engine.keys import Levels
from engine.simulation.arrays import Array

# One look-up in a table that fits the cache is quicker than a draw for each factor.
_MOST_MERGED = 8192


@dataclass(frozen=True)
class Profiles:
    """Combinations of levels that occur together, each with its relative frequency."""

    columns: tuple[str, ...]
    weights: Mapping[tuple[str, ...], float]
    spare: tuple[str, ...] = ()
    """Columns that a design need not use, so that unlike designs can meet the same subjects."""

    def __post_init__(self) -> None:
        weights = self.weights.values()
        if not all(isfinite(weight) and weight >= 0 for weight in weights) or not any(weights):
            raise EngineError(
                f"The frequencies of {', '.join(self.columns)} must be 0 or more, and not all 0."
            )

    @classmethod
    def of(cls, name: str, levels: Iterable[str] | Mapping[str, float]) -> "Profiles":
        """One factor: equally likely levels, or a relative frequency for each."""
        weights = levels if isinstance(levels, Mapping) else dict.fromkeys(levels, 1.0)
        return cls((name,), {(level,): weight for level, weight in weights.items()})

    @classmethod
    def cohort(cls, subjects: Sequence[Levels]) -> "Profiles":
        """Real subjects, to be drawn with replacement. Their correlations are kept."""
        if not subjects or any(each.keys() != subjects[0].keys() for each in subjects):
            raise LevelError("A cohort needs subjects, all with levels of the same factors.")
        columns = tuple(subjects[0])
        return cls(columns, Counter(tuple(each[name] for name in columns) for each in subjects))


class Sampler:
    """Draws profiles by Walker's alias method, whose cost does not grow with their number."""

    def __init__(self, profiles: Profiles) -> None:
        self.columns = profiles.columns
        self.rows = [row for row, weight in profiles.weights.items() if weight]
        largest = max(profiles.weights.values())
        weights = [profiles.weights[row] / largest for row in self.rows]
        self._uniform = min(weights) == 1
        mean = sum(weights) / len(weights)
        keep = [weight / mean for weight in weights]
        alias = list(range(len(keep)))
        short = [index for index, share in enumerate(keep) if share < 1]
        tall = [index for index, share in enumerate(keep) if share >= 1]
        while short and tall:
            filled, giver = short.pop(), tall.pop()
            alias[filled] = giver
            keep[giver] -= 1 - keep[filled]
            (short if keep[giver] < 1 else tall).append(giver)
        self._limits = np.arange(len(keep)) + np.array(keep)
        self._jumps = np.array(alias) - np.arange(len(keep))

    def rows_at(self, draws: Array) -> Array:
        """The index of the profile that each draw in [0, 1) picks."""
        places = draws * len(self.rows)
        rows: Array = places.astype(np.intp)
        if not self._uniform:
            rows += self._jumps.take(rows) * (places >= self._limits.take(rows))
        return rows


class Population:
    """Independent groups of profiles. A subject has one profile from each."""

    def __init__(self, groups: Iterable[Profiles]) -> None:
        groups = list(groups)
        self.levels: dict[str, tuple[str, ...]] = {}
        for group in groups:
            for index, name in enumerate(group.columns):
                if name in self.levels:
                    raise EngineError(f"The levels of {name!r} are given twice. Give them once.")
                self.levels[name] = tuple(dict.fromkeys(row[index] for row in group.weights))
        self._groups = groups
        self.samplers = [Sampler(group) for group in _merged(groups)]

    def subject(self, rows: Sequence[int]) -> dict[str, str]:
        return {
            name: level
            for sampler, row in zip(self.samplers, rows, strict=True)
            for name, level in zip(sampler.columns, sampler.rows[row], strict=True)
        }

    def determines(self, name: str, other: str) -> bool:
        """Whether each level of `name` occurs with only one level of `other`."""
        for sampler in self.samplers:
            if {name, other} <= set(sampler.columns):
                pairs = set(zip(self.codes(sampler, name), self.codes(sampler, other), strict=True))
                return len(pairs) == len({level for level, _ in pairs})
        return False

    def shares(self, name: str) -> dict[str, float]:
        """Of each of its levels, in order."""
        group = next(each for each in self._groups if name in each.columns)
        found, whole = dict.fromkeys(self.levels[name], 0.0), sum(group.weights.values())
        for row, weight in group.weights.items():
            found[row[group.columns.index(name)]] += weight / whole
        return found

    def levels_at_a_site(self, name: str) -> tuple[str, ...]:
        """As many as one site's tally must tell apart."""
        return self.levels[name][: 1 if self.determines("site", name) else None]

    def reader(self, name: str) -> Callable[[Sequence[Array]], Array]:
        """From subjects' profiles to the index of their level of `name`."""
        place = next(n for n, sampler in enumerate(self.samplers) if name in sampler.columns)
        codes = self.codes(self.samplers[place], name)
        return lambda rows: codes.take(rows[place])

    def codes(self, sampler: Sampler, name: str) -> Array:
        """For each of the sampler's profiles, the index of its level of `name`."""
        column = sampler.columns.index(name)
        code = {level: index for index, level in enumerate(self.levels[name])}
        return np.array([code[row[column]] for row in sampler.rows])


def _merged(groups: Sequence[Profiles]) -> list[Profiles]:
    runs: list[list[Profiles]] = []
    for group in groups:
        if runs and prod(len(each.weights) for each in [*runs[-1], group]) <= _MOST_MERGED:
            runs[-1].append(group)
        else:
            runs.append([group])
    return [crossed(run) for run in runs]


def crossed(groups: Sequence[Profiles]) -> Profiles:
    shares = []
    for group in groups:
        largest = max(group.weights.values())
        shares.append([(row, weight / largest) for row, weight in group.weights.items()])
    return Profiles(
        tuple(name for group in groups for name in group.columns),
        {
            tuple(level for row, _ in cell for level in row): prod(share for _, share in cell)
            for cell in product(*shares)
        },
        tuple(name for group in groups for name in group.spare),
    )

"""Checks a subject's levels, and names the rows of the tally that they touch.

A key is a JSON array, so no choice of names can make two collide. It holds nothing that may
change between versions of a design, and does not depend on the factors' order.
"""

import json
from collections.abc import Mapping, Sequence
from functools import lru_cache

from engine.errors import LevelError
from engine.parts import PLACES, Blocks, Factor, Method, Minimisation, PreparedList

Levels = Mapping[str, str]
Tally = dict[str, list[int]]

MOST_REMEMBERED = 4096
"""The engine remembers answers to pure questions, up to this many of each kind."""


class Keys:
    def __init__(self, factors: Sequence[Factor], method: Method) -> None:
        self._method = method
        self._factors = [(factor.name, factor.levels) for factor in factors]
        self._allowed = {*PLACES, *(factor.name for factor in factors)}
        self._scope = method.scope if isinstance(method, Minimisation) else "study"
        self._known: dict[tuple[tuple[str, str], ...], tuple[str, ...]] = {}

    def stratum(self, levels: Levels) -> tuple[str, ...]:
        """The subject's levels in factor order, once they are known to be sound."""
        if not self._allowed.issuperset(levels):
            unknown = next(name for name in levels if name not in self._allowed)
            known = ", ".join(name for name, _ in self._factors) or "(there are none)"
            raise LevelError(f"{unknown!r} is not a factor. The factors are: {known}.")
        for place in PLACES:
            if not isinstance(levels.get(place, ""), str):
                raise LevelError(f"{levels[place]!r} is not a level of {place!r}. Give it as text.")
        return tuple([_level(levels, name, known) for name, known in self._factors])

    def of(self, levels: Levels) -> tuple[str, ...]:
        """For minimisation, a key for each factor in order; for a stratified method, one key."""
        given = tuple(levels.items())
        try:
            return self._known[given]
        except (KeyError, TypeError):
            pass
        keys = tuple(self._named(levels))
        if len(self._known) < MOST_REMEMBERED:
            self._known[given] = keys
        return keys

    def _named(self, levels: Levels) -> list[str]:
        stratum = self.stratum(levels)
        if isinstance(self._method, Minimisation):
            scope = self._scope
            place = "" if scope == "study" else _level(levels, scope, None)
            return [
                _key("count", scope, place, name, level)
                for (name, _), level in zip(self._factors, stratum, strict=True)
            ]
        if isinstance(self._method, Blocks | PreparedList):
            pairs = sorted((name, levels[name]) for name, _ in self._factors)
            kind = "block" if isinstance(self._method, Blocks) else "list"
            return [_key(kind, *(word for pair in pairs for word in pair))]
        return []


def _level(levels: Levels, name: str, known: tuple[str, ...] | None) -> str:
    level = levels.get(name)
    if isinstance(level, str) and (level in known if known else level):
        return level
    remedy = f"Give one of: {', '.join(map(repr, known))}." if known else "Give it as text."
    if level is None:
        raise LevelError(f"The subject has no level for {name!r}. {remedy}")
    raise LevelError(f"{level!r} is not a level of {name!r}. {remedy}")


@lru_cache(MOST_REMEMBERED)
def _key(*words: str) -> str:
    return json.dumps(words, separators=(",", ":"))

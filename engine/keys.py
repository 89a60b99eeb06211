"""Checks a subject's levels, and names the rows of the tally that they touch.

A key is a JSON array, so no choice of names can make two collide. It holds nothing that may
change between versions of a design, and does not depend on the factors' order.
"""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from fractions import Fraction
from functools import lru_cache

from engine.checks import described
from engine.errors import LevelError
from engine.parts import (
    PLACES,
    Blocks,
    Factor,
    Method,
    Minimisation,
    PreparedList,
    Stratified,
    SufficientBalance,
    scope_of,
)

Levels = Mapping[str, str]
Tally = dict[str, list[int]]

MOST_REMEMBERED = 4096
"""The engine remembers answers to pure questions, up to this many of each kind."""


class Keys:
    def __init__(self, factors: Sequence[Factor], method: Method) -> None:
        self._method = method
        self._factors = [(factor.name, factor.levels) for factor in factors]
        self._numeric = {factor.name for factor in factors if factor.numeric}
        self._scope = scope_of(method)
        self._allowed = {*PLACES, *(factor.name for factor in factors), self._scope}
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
        for name in self._numeric:
            in_millionths(name, levels)
        return tuple(
            str(levels[name]) if name in self._numeric else _level(levels, name, known)
            for name, known in self._factors
        )

    def of(self, levels: Levels) -> tuple[str, ...]:
        """A balancing method's keys are in the factors' order. A stratified method has one."""
        try:
            given = tuple(levels.items())
        except AttributeError:
            raise LevelError(
                f"A subject's levels must be given by factor, as {{'sex': 'Female'}}, not as "
                f"{described(levels)}."
            ) from None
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
        method = self._method
        pairs = [(name, level) for (name, _), level in zip(self._factors, stratum, strict=True)]
        crossed = [word for pair in sorted(pairs) for word in pair]
        if isinstance(method, Minimisation):
            within = method.scope, _level(levels, self._scope, None) if self._scope else ""
            return [_key("count", *within, *pair) for pair in pairs] + [
                _key(term, *within, *(crossed if term == "stratum" else ()))
                for term in method.further_terms
            ]
        if isinstance(method, SufficientBalance):
            return [key for pair in pairs for key in self._tested(*pair)]
        if isinstance(method, Stratified):
            kinds: dict[type, str] = {Blocks: "block", PreparedList: "list"}
            return [_key(kinds.get(type(method), "restricted"), *crossed)]
        return []

    def _tested(self, name: str, level: str) -> list[str]:
        if name in self._numeric:
            return [_key("sums", name)]
        return [_key("level", name, level), *[_key("levels", name)] * (name != "site")]


def in_millionths(name: str, levels: Levels) -> int:
    """A numeric factor's value, given as text or as a number. A half goes to the even side."""
    if name not in levels:
        raise LevelError(f"The subject has no value for {name!r}. Give a number.")
    with suppress(InvalidOperation):
        value = Decimal(str(levels[name]))
        if value.is_finite() and value.copy_abs() < 10**15:
            # An exact fraction of 1e-999999999 would take minutes to make.
            return round(Fraction(value) * 10**6) if value.adjusted() > -9 else 0
    raise LevelError(f"{levels[name]!r} is not a value of {name!r}. Give a number below 1e15.")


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

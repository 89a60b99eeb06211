"""A statistician's own functions: finding them, and checking what they return."""

from collections.abc import Callable, Iterable
from fractions import Fraction
from functools import cache
from math import fsum, isfinite
from numbers import Real
from typing import Any

from engine.errors import FunctionError
from engine.method_checks import SUM_TOLERANCE
from engine.parts import CUSTOM_FUNCTIONS, Method, Minimisation

GROUP = "ivrs.functions"
Function = Callable[[tuple[float, ...]], Any]


def missing_functions(method: Method) -> list[tuple[str, str]]:
    """Named functions that cannot be loaded here, as (trial-file key, message).

    A design does not check this itself, so that a stored trial can be read without them.
    """
    problems = []
    for role in CUSTOM_FUNCTIONS if isinstance(method, Minimisation) else ():
        if isinstance(name := getattr(method, role), str):
            try:
                _installed(name)
            except FunctionError as error:
                problems.append((f"method.{role}", str(error)))
    return problems


def number_from(role: str, function: Function | str, values: tuple[float, ...]) -> float:
    result = _call(role, function, values)
    if not _finite(result):
        raise FunctionError(f"The {role} function must return a finite number, not {result!r}.")
    return float(result)


def shares_from(function: Function | str, scores: tuple[float, ...]) -> list[Fraction]:
    result = _call("chances", function, scores)
    # A mapping or a set would be read in an order that its author did not mean.
    ordered = isinstance(result, Iterable) and not isinstance(result, dict | set | frozenset)
    chances = list(result) if ordered else []
    if (
        len(chances) != len(scores)
        or not all(_finite(chance) and chance >= 0 for chance in chances)
        or abs(fsum(chances) - 1) > SUM_TOLERANCE
    ):
        raise FunctionError(
            f"The chances function must return {len(scores)} probabilities that add up to 1, "
            f"not {result!r}."
        )
    return [Fraction(float(chance)) for chance in chances]


def _finite(value: object) -> bool:
    return isinstance(value, Real) and isfinite(value)


def _call(role: str, function: Function | str, values: tuple[float, ...]) -> Any:
    found = _installed(function) if isinstance(function, str) else function
    try:
        return found(values)
    except Exception as error:
        raise FunctionError(f"The {role} function failed with {error!r}. Correct it.") from error


@cache
def _installed(name: str) -> Function:
    """Only an entry point is loaded: a trial file must not be able to name arbitrary code."""
    from importlib.metadata import entry_points

    matches = {point.value: point for point in entry_points(group=GROUP, name=name)}
    if not matches:
        raise FunctionError(
            f"No function named {name!r} is installed. Install the package that offers it in "
            f"the entry-point group {GROUP}."
        )
    if len(matches) > 1:
        raise FunctionError(f"Several packages offer a function named {name!r}. Keep only one.")
    try:
        function: Function = matches.popitem()[1].load()
    except Exception as error:
        raise FunctionError(f"Loading {name!r} failed with {error!r}. Reinstall it.") from error
    if not callable(function):
        raise FunctionError(f"The entry point {name!r} is not a function. Correct its package.")
    return function

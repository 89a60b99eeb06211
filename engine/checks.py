"""What is wrong with a design's arms, treatments and factors. Keys are the trial file's."""

from collections.abc import Iterator, Sequence
from decimal import Decimal
from math import isfinite
from numbers import Integral
from typing import TypeVar

from engine.errors import EngineError
from engine.parts import PLACES, Arm, Factor, Treatment

Kind = TypeVar("Kind")
Problems = Iterator[tuple[str, str]]


def is_whole(value: object, least: int) -> bool:
    return isinstance(value, int | Integral) and not isinstance(value, bool) and int(value) >= least


def require(kind: type[Kind], value: object, what: str, example: str) -> Kind:
    """For an argument, which is often given in the wrong place or in the wrong form."""
    if not isinstance(value, kind):
        raise EngineError(f"{what} must be given as {example}, not as {described(value)}.")
    return value


def described(value: object) -> str:
    if isinstance(value, type):
        return f"the class {value.__name__} itself"
    short = isinstance(value, str | int | float | None) and len(repr(value)) < 40
    return repr(value) if short else f"a value of type {type(value).__name__}"


def text_for_number(text: str) -> str:
    return f"{text!r} is text. Give a number, without quotes."


def is_number(value: object) -> bool:
    if isinstance(value, Decimal):
        return value.is_finite()
    if isinstance(value, float):
        return isfinite(value)
    return isinstance(value, Integral) and not isinstance(value, bool)


def arm_problems(arms: Sequence[Arm], *, any_ratios: bool = False) -> Problems:
    if not _all_of(Arm, arms):
        yield (
            "arms",
            'must be a list of arms, such as [Arm("Drug"), Arm("Placebo")].' + _but(Arm, arms),
        )
        return
    if len(arms) < 2:
        yield "arms", "a trial needs at least two arms. Add another."
    yield from _name_problems("arms[{}].name", [arm.name for arm in arms])
    for position, arm in enumerate(arms, 1):
        if any_ratios:
            if not is_number(arm.ratio) or arm.ratio <= 0:
                yield f"arms[{position}].ratio", f"{arm.ratio!r} is not a number above 0."
        elif not is_whole(arm.ratio, 1):
            yield (
                f"arms[{position}].ratio",
                f"{arm.ratio!r} is not a whole number of 1 or more. Write 1.5:1 as 3:2.",
            )


def treatment_problems(treatments: Sequence[Treatment]) -> Problems:
    if not _all_of(Treatment, treatments):
        yield (
            "treatments",
            "must be a list of treatments, each with a name and levels."
            + _but(Treatment, treatments),
        )
        return
    if len(treatments) < 2:
        yield "treatments", "a factorial trial needs two or more. Add one, or use arms instead."
    yield from _name_problems("treatments[{}].name", [each.name for each in treatments])
    for position, treatment in enumerate(treatments, 1):
        key, levels, ratios = f"treatments[{position}]", treatment.levels, treatment.ratios
        if not isinstance(levels, tuple) or len(levels) < 2:
            yield f"{key}.levels", 'list at least two levels, such as ["Aspirin", "No aspirin"].'
            continue
        yield from _name_problems(key + ".levels[{}]", levels)
        if ratios is not None and not (
            isinstance(ratios, tuple)
            and len(ratios) == len(levels)
            and all(is_whole(ratio, 1) for ratio in ratios)
        ):
            yield f"{key}.ratios", f"give {len(levels)} whole numbers of 1 or more, one a level."


def factor_problems(factors: Sequence[Factor]) -> Problems:
    if not _all_of(Factor, factors):
        yield (
            "factors",
            'must be a list of factors, such as [Factor("sex", ("F", "M"))].'
            + _but(Factor, factors),
        )
        return
    yield from _name_problems("factors[{}].name", [factor.name for factor in factors])
    for position, factor in enumerate(factors, 1):
        key = f"factors[{position}]"
        if isinstance(factor.levels, tuple) and factor.levels:
            yield from _name_problems(key + ".levels[{}]", factor.levels)
        elif factor.levels is not None:
            yield f"{key}.levels", 'list the levels, such as ["Female", "Male"].'
        if factor.numeric and (factor.levels is not None or factor.name in PLACES):
            yield key, "has levels, so it cannot be numeric. Choose one or the other."
        if isinstance(factor.weight, str):
            yield f"{key}.weight", text_for_number(factor.weight)
        elif not is_number(factor.weight) or factor.weight <= 0:
            yield (
                f"{key}.weight",
                f"{factor.weight} is not a number above 0. To ignore a factor, remove it.",
            )


def _all_of(kind: type, parts: object) -> bool:
    return isinstance(parts, tuple) and all(isinstance(part, kind) for part in parts)


def _but(kind: type, parts: object) -> str:
    if not isinstance(parts, tuple):
        return f" This is {described(parts)}."
    return f" One item is {described(next(p for p in parts if not isinstance(p, kind)))}."


def _name_problems(key: str, names: Sequence[object]) -> Problems:
    seen = set()
    for position, name in enumerate(names, 1):
        if not isinstance(name, str) or not name.strip():
            yield key.format(position), f"{name!r} is not a name. Give some text, in quotes."
            continue
        # Names are spoken, so two that differ only in case or spacing are the same name.
        spoken = " ".join(name.casefold().split())
        if spoken in seen:
            yield key.format(position), f"{name!r} is used twice. Give each a name of its own."
        seen.add(spoken)

"""The engine's design for one set of available arms, which keep their ratios."""

from collections.abc import Mapping, Sequence
from dataclasses import MISSING, fields
from decimal import Decimal
from itertools import product
from math import prod
from typing import Any

import engine
from engine.parts import KINDS, whole_ratios
from ivrs.protocol.trial_file import TrialFile

Ratios = Mapping[str, int | Decimal]


def ratios_of(file: TrialFile) -> Ratios:
    """Of every arm, or of every cell of a factorial trial, as the file gives them."""
    if not file.treatments:
        return {arm.name: arm.ratio for arm in file.arms}
    return {
        " + ".join(level for level, _ in cell): prod(ratio for _, ratio in cell)
        for cell in product(
            *(zip(t.levels, t.ratios or [1] * len(t.levels), strict=False) for t in file.treatments)
        )
    }


def levels_in(file: TrialFile, arm: str) -> dict[str, str]:
    """Each treatment's level in a factorial trial's cell."""
    cells = product(*(treatment.levels for treatment in file.treatments))
    cell = next(each for each in cells if " + ".join(each) == arm)
    return {treatment.name: level for treatment, level in zip(file.treatments, cell, strict=False)}


def is_adaptive(file: TrialFile) -> bool:
    """Whether its ratios look like those of an interim analysis."""
    return file.method.kind == "simple" and not has_whole_ratios(file)


def has_whole_ratios(file: TrialFile) -> bool:
    """Whether one set of whole numbers holds for everybody, so that a block can be balanced."""
    return not (file.ratios or any(isinstance(arm.ratio, Decimal) for arm in file.arms))


def design(
    file: TrialFile, factors: Sequence[engine.Factor], available: Sequence[str], stratum: int | None
) -> engine.Design:
    """With fewer arms, a block has as many repeats of the ratios as it would with all of them."""
    kind = KINDS[file.method.kind]
    # The engine says what is wanted in place of a setting that is missing.
    settings: dict[str, Any] = {each.name: None for each in fields(kind) if each.default is MISSING}
    settings |= file.method.model_dump(exclude={"kind", "scope_cuts"}, exclude_none=True)
    if file.treatments:
        treatments = [engine.Treatment(t.name, t.levels, t.ratios) for t in file.treatments]
        return engine.Design.factorial(treatments, factors, kind(**settings))
    own = {} if stratum is None else file.ratios[stratum].arms
    chosen = [arm for arm in file.arms if arm.name in available]
    ratios = _whole([own.get(arm.name, arm.ratio) for arm in chosen])
    unit = int(sum(arm.ratio for arm in file.arms if not arm.closed))
    if settings.get("sizes") and [arm for arm in file.arms if not arm.closed] != chosen:
        settings["sizes"] = tuple(size // unit * sum(ratios) for size in settings["sizes"])
    arms = [engine.Arm(arm.name, ratio) for arm, ratio in zip(chosen, ratios, strict=True)]
    return engine.Design(arms, factors, kind(**settings))


def _whole(ratios: list[int | Decimal]) -> list[int]:
    if not any(isinstance(ratio, Decimal) for ratio in ratios):
        return list(map(int, ratios))
    return whole_ratios(ratios)

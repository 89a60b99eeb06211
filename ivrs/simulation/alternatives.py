"""The usual methods that `--compare` sets beside a design. Each keeps its arms and factors."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from engine import BigStick, Blocks, Design, DesignError, Maximal, Method, Minimisation, Simple
from engine.parts import PLACES, scope_of
from engine.simulation import Profiles
from ivrs.simulation.sources import marginal

Adjust = Callable[[Design], Design]


def _blocks(design: Design) -> Method:
    whole = sum(arm.ratio for arm in design.arms)
    return Blocks((2 * whole, 3 * whole))


_USUAL: dict[str, Callable[[Design], Method]] = {
    "Minimisation, probability 0.8": lambda _: Minimisation(),
    "Stratified blocks": _blocks,
    "Big stick, limit 3": lambda _: BigStick(3),
    "Maximal procedure, limit 3": lambda _: Maximal(3),
    "Simple randomisation": lambda _: Simple(),
}


def alternatives(designs: Sequence[Design]) -> Iterator[tuple[str, Adjust]]:
    """Those that suit every one of a trial's designs, bar the method that it uses already."""
    for label, method in _USUAL.items():
        adjust = partial(_by, method)
        with suppress(DesignError):
            if [adjust(design) for design in designs] != list(designs):
                yield label, adjust


def _by(method: Callable[[Design], Method], design: Design) -> Design:
    """Only sufficient balance can take a number, so the others go without any."""
    factors = [factor for factor in design.factors if not factor.numeric]
    return replace(design, factors=factors, method=method(design))


def profiles_for(design: Design, profiles: Sequence[Profiles]) -> list[Profiles]:
    """Without the numbers, or the scope, that an alternative has no use for."""
    wanted = {*PLACES, *(factor.name for factor in design.factors)}
    wanted.update(filter(None, [scope_of(design.method)]))
    return [marginal(group, wanted) for group in profiles if not wanted.isdisjoint(group.columns)]

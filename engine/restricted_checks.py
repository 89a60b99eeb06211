"""What is wrong, or merely unwise, in a restricted method's settings."""

from collections.abc import Iterator

from engine.checks import Problems, is_number, is_whole
from engine.parts import BigStick, MassUrn, Maximal, Number, Restricted, Urn

LARGEST_LIMIT = 100


def restricted_problems(method: Restricted, choices: int | None) -> Problems:
    """`choices` is the number of virtual arms, if the arms are sound."""
    limit = getattr(method, "limit", 1)
    if not is_whole(limit, 1) or limit > LARGEST_LIMIT:
        wanted = f"a whole number from 1 to {LARGEST_LIMIT}"
        yield "method.limit", f"give the most that an arm may lead by, as {wanted}."
    if isinstance(method, MassUrn) and not _is_mass(method.alpha):
        yield "method.alpha", "give a number from 0.001 to 1,000,000, such as 4."
    if isinstance(method, Urn):
        if not (_is_mass(method.alpha) or (is_number(method.alpha) and method.alpha == 0)):
            yield "method.alpha", "give each arm's balls at the start: 0, or 0.001 to 1,000,000."
        if not _is_mass(method.beta):
            yield "method.beta", "give the balls that are added each time: 0.001 to 1,000,000."
    several = (choices or 2) > 2
    if isinstance(method, Maximal) and several:
        yield "method.kind", "maximal is for two arms at 1:1. Use big_stick or block_urn."
    if isinstance(method, BigStick):
        if not (is_number(method.probability) and 0.5 <= method.probability <= 1):
            yield "method.probability", "give the chance of the arm that is behind, from 0.5 to 1."
        elif method.probability != 0.5 and several:
            yield "method.probability", "Chen's coin is for two arms at 1:1. Remove it."


def _is_mass(value: Number) -> bool:
    return is_number(value) and 0.001 <= float(min(value, 10**7)) <= 10**6


def restricted_warnings(method: Restricted) -> Iterator[str]:
    if getattr(method, "limit", None) == 1 or getattr(method, "probability", None) == 1:
        yield (
            "These settings give the smallest possible blocks, so anyone who knows the earlier "
            "allocations can often tell the next. Consider looser ones."
        )

"""What is wrong, or merely unwise, in a design's method."""

from collections.abc import Iterator, Sequence
from fractions import Fraction
from itertools import pairwise
from math import gcd

from engine.checks import Problems, described, is_number, is_whole, text_for_number
from engine.parts import (
    CUSTOM_FUNCTIONS,
    GENERATORS,
    IMBALANCES,
    RULES,
    UNEQUAL,
    Arm,
    Blocks,
    Factor,
    Method,
    Minimisation,
    PreparedList,
    Restricted,
    SufficientBalance,
    Treatment,
    exact,
)
from engine.restricted_checks import restricted_problems, restricted_warnings
from engine.virtual import count_virtual_arms

MOST_VIRTUAL_ARMS = 100
_NUMBERS = (
    "probability",
    "threshold",
    "limit",
    "alpha",
    "beta",
    "overall_weight",
    "stratum_weight",
)
LARGEST_BLOCK = 10_000
SUM_TOLERANCE = 1e-9


def method_problems(
    method: Method,
    arms: Sequence[Arm] | None,
    treatments: Sequence[Treatment],
    factors: Sequence[Factor],
) -> Problems:
    """`arms` is None when they are wrong themselves; checks that need them are then skipped."""
    if not isinstance(method, Method):
        usual = "must be a method, such as Minimisation(), Blocks(sizes) or BigStick(limit)."
        brackets = " Put brackets after its name." * isinstance(method, type)
        yield "method", f"{usual} This is {described(method)}.{brackets}"
        return
    if texts := [(k, v) for k in _NUMBERS if isinstance(v := getattr(method, k, None), str)]:
        yield from ((f"method.{key}", text_for_number(value)) for key, value in texts)
        return
    if not isinstance(method, PreparedList):
        yield from _one_of("generator", method.generator, GENERATORS)
    if isinstance(method, Blocks):
        yield from _size_problems(method.sizes, arms)
    choices = count_virtual_arms(arms, treatments, method) if arms else None
    too_many = (
        f"these ratios make {choices} virtual arms, and the most is {MOST_VIRTUAL_ARMS}. "
        "Use smaller ratios."
    ) * ((choices or 0) > MOST_VIRTUAL_ARMS)
    if isinstance(method, Restricted):
        yield from [("arms", too_many)] if too_many else restricted_problems(method, choices)
    if isinstance(method, SufficientBalance):
        yield from _voting_problems(method, arms, factors)
    else:
        for position, factor in enumerate(factors if isinstance(factors, tuple) else (), 1):
            if isinstance(factor, Factor) and factor.numeric:
                cause = "is a number, which only sufficient balance can take. Give it levels."
                yield f"factors[{position}]", cause
    if isinstance(method, Minimisation):
        yield from _setting_problems(method, factors)
        yield from _function_problems(method)
        if too_many:
            yield "method.unequal", too_many
        elif method.rule == "ranked":
            yield from _rank_problems(method.probabilities, choices)
        else:
            yield from _probability_problems(method, choices)


def _one_of(key: str, value: object, allowed: tuple[str, ...]) -> Problems:
    if value not in allowed:
        yield f"method.{key}", f"{value!r} is not known. Use one of: {', '.join(allowed)}."


def _size_problems(sizes: object, arms: Sequence[Arm] | None) -> Problems:
    if not isinstance(sizes, tuple) or not sizes:
        yield "method.sizes", "list one or more block sizes, such as [4, 6]."
        return
    unit = sum(arm.ratio for arm in arms) if arms else 1
    for size in sizes:
        if not is_whole(size, 1) or size > LARGEST_BLOCK:
            yield "method.sizes", f"{size!r} is no block size. Use 2 to {LARGEST_BLOCK}."
        elif size % unit:
            yield (
                "method.sizes",
                f"a block of {size} cannot hold the arms in their ratio. "
                f"Use multiples of {unit}, such as {unit * 2}.",
            )


def _setting_problems(method: Minimisation, factors: Sequence[Factor]) -> Problems:
    yield from _one_of("imbalance", method.imbalance, IMBALANCES)
    yield from _one_of("rule", method.rule, RULES)
    yield from _one_of("unequal", method.unequal, UNEQUAL)
    if not isinstance(method.scope, str) or not method.scope.strip():
        yield "method.scope", f'{method.scope!r} is not a name. Use "study" or "site", say.'
    yield from _run_in_problems(method.run_in)
    for key in ("overall_weight", "stratum_weight"):
        weight = getattr(method, key)
        if weight is not None and (not is_number(weight) or weight < 0):
            yield f"method.{key}", f"{weight} is not a weight. Use a number, 0 or more."
    if not factors:
        yield "factors", "minimisation needs a factor to balance. Add one, or use blocks."
    elif method.scope != "study" and any(
        isinstance(factor, Factor) and factor.name == method.scope for factor in factors
    ):
        yield (
            "method.scope",
            f"{method.scope} cannot be both the scope and a factor. "
            'Remove the factor, or use scope = "study".',
        )


def _run_in_problems(run_in: object) -> Problems:
    if not is_whole(run_in, 0):
        yield "method.run_in", f"{run_in!r} is not a count of subjects. Use 0 or more."


def _voting_problems(
    method: SufficientBalance, arms: Sequence[Arm] | None, factors: Sequence[Factor]
) -> Problems:
    yield from _run_in_problems(method.run_in)
    if not factors:
        yield "factors", "sufficient balance needs a factor to test. Add one, or use big_stick."
    if not is_number(method.threshold) or not Fraction(1, 1000) <= exact(method.threshold) < 1:
        yield "method.threshold", f"{method.threshold} must be from 0.001 to under 1, such as 0.3."
    if arms and len(arms) != 2:
        yield "method.kind", "sufficient balance is for two arms. Use minimisation."
        return
    ratios = [arm.ratio for arm in arms] if arms else [1, 1]
    share = Fraction(max(ratios), sum(ratios))
    if not is_number(method.probability) or not share < exact(method.probability) <= 1:
        yield (
            "method.probability",
            f"{method.probability} does not favour the arm with more votes. "
            f"Use more than {share}, and at most 1.",
        )


def _function_problems(method: Minimisation) -> Problems:
    for role in CUSTOM_FUNCTIONS:
        function = getattr(method, role)
        if not (function is None or callable(function) or (isinstance(function, str) and function)):
            yield f"method.{role}", "must be a function, or the name of an installed one."
    if method.spread is not None and method.imbalance != Minimisation.imbalance:
        yield "method.spread", "a custom spread replaces `imbalance`. Remove one of the two."
    if method.chances is not None and (
        method.rule != Minimisation.rule or str(method.probability) != str(Minimisation.probability)
    ):
        yield "method.chances", "custom chances replace `rule` and `probability`. Remove those."


def _probability_problems(method: Minimisation, choices: int | None) -> Problems:
    key, given = "method.probability", method.probability
    if method.probabilities is not None:
        yield (
            "method.probabilities",
            'these are only for rule = "ranked". Set that, or remove them.',
        )
    if not is_number(given) or not 0 <= exact(given) <= 1:
        yield key, f"{given} is not a probability. Use a number up to 1: for 80%, write 0.8."
    elif method.rule == "random_share":
        if given == 1:
            yield key, 'every allocation would be purely random. Lower it, or use kind = "simple".'
    # The float is compared too, so that a computed 1/11 counts as one eleventh.
    elif choices and (exact(given) <= Fraction(1, choices) or given == 1 / choices):
        yield (
            key,
            f"{given} does not favour the arm that improves balance. "
            f"Use more than 1/{choices}, such as 0.8.",
        )


def _rank_problems(given: object, choices: int | None) -> Problems:
    key = "method.probabilities"
    if not isinstance(given, tuple) or not given or not all(map(is_number, given)):
        yield key, "list a probability for each rank, lowest score first, such as [0.7, 0.2, 0.1]."
        return
    chances = [exact(chance) for chance in given]
    if choices and len(chances) != choices:
        yield (
            key,
            f"there are {choices} arms to rank (counting virtual ones), "
            f"so give {choices} probabilities, not {len(chances)}.",
        )
    if min(chances) < 0 or abs(float(sum(chances)) - 1) > SUM_TOLERANCE:
        yield key, "they must be 0 or more, and add up to 1. Correct them."
    if chances[0] == chances[-1] or any(later > earlier for earlier, later in pairwise(chances)):
        yield key, "they must favour the lower scores. List them from the largest down."


def method_warnings(
    method: Method, arms: Sequence[Arm], treatments: Sequence[Treatment]
) -> Iterator[str]:
    """Allowed, but worth a statistician's second look."""
    if isinstance(method, Blocks) and len(set(method.sizes)) == 1:
        yield (
            "With one block size, anyone who knows the earlier allocations can tell the last of "
            "each block. Consider two or more sizes."
        )
    if isinstance(method, Restricted):
        yield from restricted_warnings(method)
    if isinstance(method, Minimisation | SufficientBalance) and _deterministic(method):
        yield (
            "This rule is deterministic except in ties. ICH E9 asks for a random element in "
            "every allocation."
        )
    if isinstance(method, SufficientBalance) and arms[0].ratio != arms[1].ratio:
        yield (
            "Either arm gets the same probability when it has more votes, so the arms may not "
            "end in their ratio. Simulate the design."
        )
    if not isinstance(method, Minimisation):
        return
    if method.rule == "random_share" and exact(method.probability) > 0.5:
        yield (
            f"Under random_share, probability = {method.probability} is the share of purely "
            "random allocations, so most would not be minimised. About 0.3 is usual."
        )
    ratios = [arm.ratio for arm in arms]
    if len(set(ratios)) == 1:
        return
    if method.unequal != "preserve":
        yield (
            f'With unequal = "{method.unequal}" an arm\'s chance departs from its ratio at some '
            'positions in the sequence. Only "preserve" keeps it at every one.'
        )
        if _cannot_hold(method, ratios):
            yield (
                "The rule cannot hold these ratios: even at best, a small arm gets more than its "
                'share or a large arm less. Favour the lowest score more, or use "preserve".'
            )
        return
    if method.rule == "biased_coin":
        yield (
            'Under "preserve" the virtual arms are equal, so biased_coin is the same as best. '
            'For Han\'s published method, set unequal = "divide".'
        )
    if not treatments and gcd(*ratios) > 1:
        lowest = ":".join(str(ratio // gcd(*ratios)) for ratio in ratios)
        yield f"The ratios make more virtual arms than needed. {lowest} balances more tightly."


def _deterministic(method: Minimisation | SufficientBalance) -> bool:
    if isinstance(method, SufficientBalance):
        return method.probability == 1
    if method.probabilities is not None:
        return method.probabilities[0] == 1
    return method.probability == (0 if method.rule == "random_share" else 1)


def _cannot_hold(method: Minimisation, ratios: Sequence[int]) -> bool:
    """`best` and `ranked` hand out chances without regard to the ratios."""
    if method.probabilities is not None:
        chances = [exact(each) for each in method.probabilities]
    elif method.rule == "best" and method.chances is None:
        others, best = len(ratios) - 1, exact(method.probability)
        chances = [best, *[(1 - best) / others] * others]
    else:
        return False
    # The k largest arms can get no more than the k best chances, however far behind they fall.
    shares = [Fraction(ratio, sum(ratios)) for ratio in sorted(ratios, reverse=True)]
    return any(sum(chances[:k]) <= sum(shares[:k]) for k in range(1, len(ratios)))

"""The parts of a design. They are checked together, when a `Design` is made of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache
from math import gcd, lcm
from typing import Any

Number = int | float | Decimal
SpreadFunction = Callable[[tuple[float, ...]], float]
TotalFunction = Callable[[tuple[float, ...]], float]
ChancesFunction = Callable[[tuple[float, ...]], Sequence[float]]

IMBALANCES = ("range", "range_squared", "variance", "sd", "marginal_balance", "totals")
RULES = ("best", "random_share", "biased_coin", "ranked")
UNEQUAL = ("preserve", "divide", "expected")
PLACES = ("country", "site")
SCOPES = ("study", *PLACES)
GENERATORS = ("hmac", "knuth")
CUSTOM_FUNCTIONS = ("spread", "total", "chances")


@lru_cache(256, typed=True)
def exact(number: Number) -> Fraction:
    """The number as it was written: 0.1 is one tenth, not the nearest binary fraction."""
    return Fraction(str(number))


def whole_ratios(ratios: Sequence[Number]) -> list[int]:
    """0.25 and 0.75 are 1 and 3. A float, such as √2, is read to nine significant figures."""
    read = [Fraction(f"{each:.9g}") if isinstance(each, float) else exact(each) for each in ratios]
    scale = lcm(*(each.denominator for each in read))
    scaled = [int(each * scale) for each in read]
    return [each // gcd(*scaled) for each in scaled]


def plain(value: Any) -> Any:
    """Python's own value for one of NumPy's, and a tuple for a list or an array."""
    if hasattr(value, "tolist") and not callable(value):
        # A short float is read as it is written, which is not what it widens to.
        is_float = getattr(value, "ndim", 1) == 0 and value.dtype.kind == "f"
        value = float(str(value)) if is_float else value.tolist()
    return tuple(map(plain, value)) if isinstance(value, list | range | tuple) else value


def freeze(part: object, *names: str) -> None:
    for name in names:
        object.__setattr__(part, name, plain(getattr(part, name)))


class Plain:
    """It holds only plain values, so that a checked design can be saved, and cannot be changed."""

    def __post_init__(self) -> None:
        freeze(self, *vars(self))


@dataclass(frozen=True)
class Arm(Plain):
    name: str
    ratio: int | Any = 1
    """`Simple` and `MassUrn` take any number above 0, and the design scales it to a whole one."""


@dataclass(frozen=True)
class Factor(Plain):
    """Something to balance on. With `levels=None` the caller vouches for each level."""

    name: str
    levels: tuple[str, ...] | None
    weight: Number = 1
    numeric: bool = False
    """Its level is a number. Only `SufficientBalance` can balance one."""


@dataclass(frozen=True)
class Treatment(Plain):
    """One comparison of a factorial trial."""

    name: str
    levels: tuple[str, ...]
    ratios: tuple[int, ...] | None = None

    @property
    def level_ratios(self) -> tuple[int, ...]:
        return (1,) * len(self.levels) if self.ratios is None else self.ratios


@dataclass(frozen=True)
class Minimisation(Plain):
    """Pocock and Simon's method and its relatives; docs/methods.md defines each setting."""

    imbalance: str = "range"
    rule: str = "best"
    probability: Number = 0.8
    probabilities: tuple[Number, ...] | None = None
    unequal: str = "preserve"
    scope: str = "study"
    run_in: int = 0
    spread: SpreadFunction | str | None = None
    total: TotalFunction | str | None = None
    chances: ChancesFunction | str | None = None
    generator: str = "hmac"
    overall_weight: Number | None = None
    stratum_weight: Number | None = None

    @property
    def further_terms(self) -> dict[str, Number]:
        """Hu and Hu's terms that are in use, with their weights. They follow the factors."""
        terms = {"overall": self.overall_weight, "stratum": self.stratum_weight}
        return {name: weight for name, weight in terms.items() if weight}

    @property
    def custom(self) -> bool:
        return any(getattr(self, role) is not None for role in CUSTOM_FUNCTIONS)


@dataclass(frozen=True)
class Blocks(Plain):
    """Random permuted blocks within each stratum. Each block's size is drawn from `sizes`."""

    sizes: tuple[int, ...]
    generator: str = "hmac"


@dataclass(frozen=True)
class PreparedList(Plain):
    """A list made beforehand, used in order within each stratum."""


@dataclass(frozen=True)
class Simple(Plain):
    """By the arms' ratios alone."""

    generator: str = "hmac"


@dataclass(frozen=True)
class BigStick(Plain):
    """No arm leads by more than `limit`. With a `probability` above ½ it is Chen's coin."""

    limit: int
    probability: Number = 0.5
    generator: str = "hmac"


@dataclass(frozen=True)
class Maximal(Plain):
    """The asymptotic maximal procedure, for two equal arms."""

    limit: int
    generator: str = "hmac"


@dataclass(frozen=True)
class BlockUrn(Plain):
    """Zhao and Weng's urn, which starts with `limit` balls for each arm."""

    limit: int
    generator: str = "hmac"


@dataclass(frozen=True)
class MassUrn(Plain):
    """Zhao's mass-weighted urn. A smaller `alpha` holds the arms closer to their ratio."""

    alpha: Number
    generator: str = "hmac"


@dataclass(frozen=True)
class Urn(Plain):
    """Wei's urn: `alpha` balls for each arm, and `beta` more for each subject in another."""

    alpha: Number
    beta: Number
    generator: str = "hmac"


@dataclass(frozen=True)
class SufficientBalance(Plain):
    """Minimal sufficient balance, for two arms: by ratio, until a factor is out of balance."""

    threshold: Number = 0.3
    probability: Number = 0.7
    run_in: int = 0
    generator: str = "hmac"


Restricted = BigStick | Maximal | BlockUrn | MassUrn | Urn
"""These depend only on the arms' counts in the subject's stratum."""
Stratified = Blocks | PreparedList | Restricted
"""A subject uses up a slot of their stratum as first entered, and a manual one takes none."""
Balancing = Minimisation | SufficientBalance
"""These count every subject who is not in error, at their levels as they now stand."""
AnyRatios = Simple | MassUrn
Method = Balancing | Stratified | Simple
KINDS: dict[str, type[Method]] = {
    "minimisation": Minimisation,
    "blocks": Blocks,
    "list": PreparedList,
    "simple": Simple,
    "big_stick": BigStick,
    "maximal": Maximal,
    "block_urn": BlockUrn,
    "mass_urn": MassUrn,
    "urn": Urn,
    "sufficient_balance": SufficientBalance,
}


def kind_of(method: Method) -> str:
    return next(name for name, kind in KINDS.items() if isinstance(method, kind))


def scope_of(method: Method) -> str | None:
    """What the method keeps a separate tally for each level of, if anything."""
    return method.scope if isinstance(method, Minimisation) and method.scope != "study" else None

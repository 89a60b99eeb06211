"""The parts of a design. They are checked together, when a `Design` is made of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction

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


def exact(number: Number) -> Fraction:
    """The number as it was written: 0.1 is one tenth, not the nearest binary fraction."""
    return Fraction(str(number))


def freeze(part: object, *names: str) -> None:
    """Turn lists into tuples, so that a checked design cannot be changed afterwards."""
    for name in names:
        value = getattr(part, name)
        if isinstance(value, list | range):
            object.__setattr__(part, name, tuple(value))


@dataclass(frozen=True)
class Arm:
    name: str
    ratio: int = 1


@dataclass(frozen=True)
class Factor:
    """Something to balance on. With `levels=None` the caller vouches for each level."""

    name: str
    levels: tuple[str, ...] | None
    weight: Number = 1

    def __post_init__(self) -> None:
        freeze(self, "levels")


@dataclass(frozen=True)
class Treatment:
    """One comparison of a factorial trial."""

    name: str
    levels: tuple[str, ...]
    ratios: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        freeze(self, "levels", "ratios")

    @property
    def level_ratios(self) -> tuple[int, ...]:
        return (1,) * len(self.levels) if self.ratios is None else self.ratios


@dataclass(frozen=True)
class Minimisation:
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

    def __post_init__(self) -> None:
        freeze(self, "probabilities")

    @property
    def custom(self) -> bool:
        return any(getattr(self, role) is not None for role in CUSTOM_FUNCTIONS)


@dataclass(frozen=True)
class Blocks:
    """Random permuted blocks within each stratum. Each block's size is drawn from `sizes`."""

    sizes: tuple[int, ...]
    generator: str = "hmac"

    def __post_init__(self) -> None:
        freeze(self, "sizes")


@dataclass(frozen=True)
class PreparedList:
    """A list made beforehand, used in order within each stratum."""


@dataclass(frozen=True)
class Simple:
    """By the arms' ratios alone."""

    generator: str = "hmac"


Method = Minimisation | Blocks | PreparedList | Simple
KINDS: dict[str, type[Method]] = {
    "minimisation": Minimisation,
    "blocks": Blocks,
    "list": PreparedList,
    "simple": Simple,
}

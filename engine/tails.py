"""Two-sided p-values, worked in decimal arithmetic, which is the same on every platform."""

from decimal import ROUND_HALF_EVEN, Context, Decimal, localcontext
from fractions import Fraction
from functools import lru_cache
from itertools import count

CONTEXT = Context(prec=24, rounding=ROUND_HALF_EVEN, Emin=-999_999_999, Emax=999_999_999)
PI = Decimal("3.14159265358979323846264")
_NEGLIGIBLE = Decimal("1e-16")
_HALF = Decimal("0.5")
# The logarithm of Γ(a + ½) ÷ (Γ(a)√a), as multiples of 1/a, 1/a³ and so on.
_GAMMA_SERIES = ((-1, 8), (1, 192), (-1, 640), (17, 14336), (-31, 18432))


def student(square: Fraction, freedom: Fraction) -> Decimal:
    """The chance that t² is this large or larger. The degrees of freedom need not be whole."""
    if not square:
        return Decimal(1)
    with localcontext(CONTEXT):
        t2, df = _decimal(square), _decimal(freedom)
        a, x, y = df / 2, df / (df + t2), t2 / (df + t2)
        front = (a * x.ln()).exp() * (y / PI).sqrt() * _gamma_ratio(a)
        # Either series is right. This picks the one that ends sooner.
        if x < _HALF:
            return front * _beta_series(a, _HALF, x)
        if front < _NEGLIGIBLE:
            return Decimal(0)
        return max(Decimal(0), 1 - front * _beta_series(_HALF, a, y))


def chi_squared(statistic: Fraction, freedom: int) -> Decimal:
    """The chance of a statistic this large or larger."""
    with localcontext(CONTEXT):
        x, odd = _decimal(statistic) / 2, freedom % 2
        # The terms x^a e^-x ÷ Γ(a + 1), from a = freedom ÷ 2 upward, add up to the lower tail.
        a = _HALF * odd
        term = (-x).exp() * (2 * (x / PI).sqrt() if odd else 1)
        for _ in range(freedom // 2):
            a += 1
            term *= x / a
        if x > a and term < _NEGLIGIBLE:
            return Decimal(0)
        lower = Decimal(0)
        while a < x or term > _NEGLIGIBLE:
            lower += term
            a += 1
            term *= x / a
        return max(Decimal(0), 1 - lower)


@lru_cache(4096)
def binomial(first: int, second: int, ratios: tuple[int, int]) -> Decimal:
    """Twice the smaller tail of these two counts under the ratios, and at most 1."""
    if first * ratios[1] > second * ratios[0]:
        return binomial(second, first, (ratios[1], ratios[0]))
    with localcontext(CONTEXT):
        size, odds = first + second, Decimal(ratios[0]) / ratios[1]
        term = total = (Decimal(ratios[1]) / sum(ratios)) ** size
        for taken in range(first):
            term *= odds * (size - taken) / (taken + 1)
            total += term
        return min(Decimal(1), 2 * total)


def _decimal(number: Fraction) -> Decimal:
    return Decimal(number.numerator) / number.denominator


def _gamma_ratio(a: Decimal) -> Decimal:
    """Γ(a + ½) ÷ Γ(a)."""
    ratio = Decimal(1)
    while a < 20:
        ratio *= a / (a + _HALF)
        a += 1
    terms = (top / (bottom * a ** (2 * k + 1)) for k, (top, bottom) in enumerate(_GAMMA_SERIES))
    return ratio * a.sqrt() * sum(terms, Decimal(0)).exp()


def _beta_series(a: Decimal, b: Decimal, x: Decimal) -> Decimal:
    """The incomplete beta integral up to x, divided by x^a (1 - x)^b."""
    term = total = 1 / a
    for n in count():
        term *= x * (a + b + n) / (a + 1 + n)
        total += term
        if term < total * _NEGLIGIBLE:
            break
    return total

"""Designs and subjects that the engine's tests share."""

import random
from itertools import product

from engine import (
    Arm,
    BigStick,
    Blocks,
    BlockUrn,
    Design,
    Factor,
    MassUrn,
    Maximal,
    Minimisation,
    Simple,
    SufficientBalance,
    Treatment,
    Urn,
    tally_keys,
)
from engine.parts import IMBALANCES, UNEQUAL

SEED = bytes(range(32))
FACTORS = (Factor("sex", ("F", "M"), 2), Factor("age", ("young", "old")))
WOMAN = {"sex": "F", "age": "old"}
THREE_FACTORS = (
    Factor("sex", ("F", "M"), 0.1),
    Factor("age", ("young", "old"), 0.2),
    Factor("stage", ("I", "II", "III"), 0.3),
)


def design(ratios=(1, 1), method=None, factors=FACTORS, **settings):
    arms = [Arm(chr(ord("A") + index), ratio) for index, ratio in enumerate(ratios)]
    return Design(arms, factors, method or Minimisation(**settings))


def factorial(ratios=None, factors=FACTORS, method=None, **settings):
    treatments = [
        Treatment("carotene", ("No carotene", "Carotene"), ratios),
        Treatment("aspirin", ("No aspirin", "Aspirin")),
    ]
    return Design.factorial(treatments, factors, method or Minimisation(**settings))


def tally_of(trial, levels, *rows):
    """A tally with these counts at the subject's level of each factor."""
    return dict(zip(tally_keys(trial, levels), map(list, rows), strict=True))


def subjects(trial, count, seed=0):
    chance = random.Random(seed)
    for _ in range(count):
        site = chance.choice("1234")
        levels = {f.name: chance.choice(f.levels) for f in trial.factors if f.levels}
        levels |= {f.name: f"{chance.gauss(80, 9):.1f}" for f in trial.factors if f.numeric}
        yield {"site": site, "country": "FR" if site < "3" else "GB", **levels}


def _first_methods():
    rules = {
        "best": {},
        "random_share": {"probability": 0.3},
        "biased_coin": {},
        "ranked": {"probabilities": (0.6, 0.3, 0.1)},
    }
    for imbalance, rule, unequal in product(IMBALANCES, rules, UNEQUAL):
        ratios = (2, 1) if unequal == "preserve" else (3, 2, 1)
        method = Minimisation(imbalance, rule, unequal=unequal, **rules[rule])
        yield f"{imbalance} {rule} {unequal}", design(ratios, method, THREE_FACTORS)
    for imbalance in IMBALANCES:
        yield f"{imbalance} 1:1", design(imbalance=imbalance, factors=THREE_FACTORS)
    for unequal in UNEQUAL:
        yield f"factorial {unequal}", factorial((2, 1), imbalance="totals", unequal=unequal)
    site, country = Factor("site", None), Factor("country", None)
    yield "factorial range", factorial()
    yield "greedy", design((1, 1, 1), probability=1)
    yield "run-in", design((2, 1), run_in=7, unequal="divide")
    yield "scope site", design(scope="site")
    yield "scope country", design(scope="country", factors=(*FACTORS, site))
    yield "site and country", design(factors=(site, country, *FACTORS))
    yield "ten virtual arms", design((5, 3, 2), imbalance="variance")
    yield "five ranks", design((1,) * 5, rule="ranked", probabilities=(0.5, 0.2, 0.2, 0.1, 0))
    thirds = (Factor("sex", ("F", "M"), 1 / 3), Factor("age", ("young", "old"), 1000))
    yield "weights beyond 64 bits", design(factors=thirds, imbalance="variance")
    yield "custom", design((2, 1), spread=lambda c: max(c) - min(c), total=max, chances=_softened)
    yield "blocks", design((1, 1), Blocks((2, 4, 6)))
    yield "blocks by site", design((2, 1, 1), Blocks((4, 8)), (site, FACTORS[0]))
    yield "unstratified blocks", design((1, 1, 1), Blocks((3, 6)), ())
    yield "simple", design((3, 1), Simple())
    yield "simple without factors", design((1, 1), Simple(), ())


def _later_methods():
    site, country = Factor("site", None), Factor("country", None)
    yield "Hu and Hu", design(imbalance="variance", overall_weight=0.5, stratum_weight=3)
    yield "Hu and Hu by country", design((2, 1), None, (site,), scope="country", overall_weight=2)
    yield "a stratum's range", design(factors=THREE_FACTORS, stratum_weight=0.1)
    yield "big stick", design((2, 1, 1), BigStick(2))
    yield "Chen", design(method=BigStick(3, 2 / 3), factors=())
    yield "maximal", design(method=Maximal(3), factors=(site, *THREE_FACTORS))
    yield "block urn", factorial((2, 1), method=BlockUrn(2))
    yield "mass urn", design((1, 1, 2**0.5), MassUrn(2.5))
    yield "urn", design((2, 1), Urn(0, 1))
    weight = Factor("weight", None, numeric=True)
    yield "sufficient", design(method=SufficientBalance(), factors=(weight, site, *THREE_FACTORS))
    yield "sufficient 3:2", design((3, 2), SufficientBalance(0.5, 0.9, 5), (country, site, weight))


def _softened(scores):
    shares = [2.0**-score for score in scores]
    return [share / sum(shares) for share in shares]


FIRST_METHODS, LATER_METHODS = dict(_first_methods()), dict(_later_methods())
EVERY_METHOD = FIRST_METHODS | LATER_METHODS

"""A number that is typed with its unit. Nothing is ever converted."""

import re
from decimal import Decimal

from ivrs.protocol.choices import as_compared
from ivrs.protocol.questions import Question

_SPELLINGS = [
    frozenset(line.split(", "))
    for line in (
        "kg, kgs, kilo, kilos, kilogram, kilograms, kilogrammes, kilogramos",
        "g, gram, grams, grammes, gramos",
        "lb, lbs, pound, pounds, livres, libras",
        "st, stone, stones",
        "inch, inches",
        "mg, milligram, milligrams",
        "cm, cms, centimetres, centimeters, centimetros",
        "mm, millimetres, millimeters, milimetros",
        "m, metres, meters, metros",
        "ml, mls, millilitres, milliliters",
        "%, percent, per cent",
        "°c, c, degrees, celsius, degrees celsius",
        "years, year, yrs, yr, y, yo, y/o, years old, ans, an, annees, anos, ano",
        "months, month, mths, mo, mois, meses",
        "weeks, week, wks, wk, w, semaines, semanas",
        "days, day, d, jours, dias",
        "hours, hour, hrs, hr, h, heures, horas",
        "minutes, minute, mins, min, minutos",
    )
]
UNITS = frozenset[str]().union(*_SPELLINGS)
_ALSO = {"in", "ft", "feet", "oz", "°f", "f", "fahrenheit", "kpa", "mmhg", "ug", "l", "dl"}
_PER = re.compile(r"[a-z]{1,5}/(?:[dmu]?l|mol|min|h|kg|mm?[23]?)(?:/.*)?")
# These say when or how much, and are no unit: "day 0", "at 6 months", "on day of entry", "min 18".
_WHEN = re.compile(
    r"(?<![/\w])(?:(?:day|week|month|year|hour|min|[dwm])(?: ?\d+| of\b)|per \w+"
    r"|(?:at|after|within|over|last|past) \d+[- ]?[a-z]+|\d+[- ]?(?:h|hours?|months|weeks)\b)"
)
_MEASURE = re.compile(r"((?:[-+<≥] ?|>= ?|[0-9.,]+-<?)?[0-9.,]*[0-9]\+?) ?([^-+0-9 .,].*)")


def _family(unit: str) -> frozenset[str]:
    return next((each for each in _SPELLINGS if unit in each), frozenset({unit}))


def _units(question: Question) -> frozenset[str]:
    """With no `unit`, the one that the question asks for "in", if it names just one."""
    if question.unit:
        return frozenset().union(*(_family(as_compared(unit)) for unit in question.unit.values()))
    asked = as_compared(" ".join(question.ask.values()))
    if re.search(r"\b(?:or|not|ou|pas|o|no|per|par|por)\b", asked):
        return frozenset()
    words = re.findall(r"\b(?:in|en|how many) (\w+)(?![\w/])", asked)
    named = {each for each in _SPELLINGS if not each.isdisjoint(words)}
    if not named and _is_an_age_in_years(question, asked):
        return _family("years")
    return named.pop() if len(named) == 1 else frozenset()


def _is_an_age_in_years(question: Question, asked: str) -> bool:
    words = set(re.findall(r"\w\w+", asked))
    lifetime = isinstance(question.max, Decimal) and 80 <= question.max <= 130
    others = (each for each in _SPELLINGS if "years" not in each)
    return lifetime and bool(words & {"age", "old", "edad"}) and all(map(words.isdisjoint, others))


def without_unit(question: Question, text: str) -> str:
    """A number or a level. It stays as it is, unless it ends in the question's own unit."""
    found = _MEASURE.fullmatch(text)
    if found is None:
        return text
    unit, own = as_compared(found[2]), {as_compared(each) for each in question.unit.values()}
    if len(unit) == 1 and " " in text and unit not in own:  # the y of "45 y" may be a yes
        return text
    known = {each.replace(" ", "") for each in _units(question)}
    return found[1] if unit.replace(" ", "") in known else text


def unit_of(question: Question) -> str:
    """For a message. It is empty if the question does not say."""
    return next(iter(question.unit.values()), "") or max(_units(question), key=len, default="")


def _spelt(text: str) -> str:
    """The same for kg/m² and kg/m^2, and for µmol and umol."""
    plain = as_compared(text).translate(str.maketrans("²³μ", "23u", "^"))
    return re.sub(r"\bmcg", "ug", plain)


def names_another_unit(text: str, unit: str) -> bool:
    """Whether a heading's bracket, say, names a unit and does not name this one."""
    own = {_spelt(each).replace(" ", "") for each in _family(as_compared(unit))}
    plain = _WHEN.sub("", _spelt(text)).strip(" ,")
    words = {plain.replace(" ", ""), *re.findall(r"(?:[^\W\d]|[%°/])+(?:[23]\b)?", plain)}
    # Among other words, "w" or "y" could be anything.
    units = {w for w in words if (w in UNITS | _ALSO and len(w) > 1) or _PER.fullmatch(w)}
    units = units - {"in", "an"} | {plain} & (UNITS | _ALSO)
    rate = unit.lower() == "bpm" and plain.endswith("/min")
    return bool(unit and units) and not rate and words.isdisjoint(own)

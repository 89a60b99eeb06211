"""The small tables of a trial file. Each refuses a key that it does not know."""

import re
from decimal import Decimal
from math import isfinite
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    StrictBool,
    WithJsonSchema,
)


def _not_blank(text: str) -> str:
    if not text.strip():
        raise ValueError("is empty. Write something between the quotes")
    if re.search(r"[\x00-\x08\x0b-\x1f]", text):
        raise ValueError("holds a control character. Remove it")
    return text.strip()


def _by_language(value: object) -> object:
    return {"": value} if isinstance(value, str) else value


def _exact(value: object) -> object:
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError("must be a number, without quotes")
    return Decimal(str(value))


def _compiles(pattern: str) -> str:
    try:
        re.compile(pattern)
    except re.error as error:
        raise ValueError(f'is not a regular expression ({error}). Try "[0-9]{{4}}"') from None
    return pattern


Text = Annotated[str, AfterValidator(_not_blank)]
# Plain text is held under the key "", and stands for the trial's own language.
Localised = Annotated[
    dict[str, Text],
    BeforeValidator(_by_language),
    Field(min_length=1),
    WithJsonSchema({"type": ["string", "object"], "additionalProperties": {"type": "string"}}),
]
Number = Annotated[
    Decimal, BeforeValidator(_exact), Field(allow_inf_nan=False), WithJsonSchema({"type": "number"})
]
Count = Annotated[int, Field(strict=True, ge=1, le=10**9)]
Days = Annotated[int, Field(strict=True, ge=0, le=3650)]
Few = Annotated[int, Field(strict=True, ge=0, le=1000)]
Doses = Annotated[int, Field(strict=True, ge=1, le=1000)]
Whole = Annotated[int, Field(strict=True)]
Real = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Pattern = Annotated[str, AfterValidator(_compiles)]


def localise(text: dict[str, str], language: str, default: str = "") -> str:
    """`text` in a language such as "fr-CA", or else in its nearest one."""
    for key in (language, language.partition("-")[0], ""):
        if key in text:
            return text[key]
    return default or next(iter(text.values()), "")


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class Named(Section):
    """Something whose stored name stays fixed while its wording varies."""

    name: Text
    label: Localised = Field(default_factory=dict)
    spoken: Localised = Field(default_factory=dict)

    def written(self, language: str) -> str:
        return localise(self.label, language, self.name)

    def said(self, language: str) -> str:
        return localise(self.spoken, language, self.written(language))


def _from_name(value: object) -> object:
    if isinstance(value, int) and not isinstance(value, bool):
        value = str(value)
    return {"name": value} if isinstance(value, str) else value


Option = Annotated[Named, BeforeValidator(_from_name, json_schema_input_type=str | int | Named)]


class Bounds(Section):
    """`min` and `max` count, and `above` and `below` do not."""

    min: Number | None = None
    max: Number | None = None
    above: Number | None = None
    below: Number | None = None


Wanted = tuple[str, ...] | Bounds


def _wanted(name: str, value: object) -> Wanted:
    if isinstance(value, dict):
        numbers = all(type(n) in (int, float) and isfinite(n) for n in value.values())
        if not value or not numbers or not value.keys() <= Bounds.model_fields.keys():
            raise ValueError(f"needs numbers under min, max, above or below for {name}")
        return Bounds(**value)
    values = value if isinstance(value, list) else [value]
    if not values or not all(type(each) in (str, int, float, bool) for each in values):
        raise ValueError(f'needs an answer, a list of them or a range for {name}, such as "yes"')
    return tuple(("no", "yes")[each] if type(each) is bool else str(each) for each in values)


def _condition(value: object) -> tuple[dict[str, Wanted], ...]:
    tables: list[Any] = value if isinstance(value, list) else [value]
    if not tables or not all(isinstance(table, dict) and table for table in tables):
        raise ValueError('must be a table such as { allergy = "no" }, or a list of such tables')
    return tuple({name: _wanted(name, given) for name, given in t.items()} for t in tables)


def _ratio(value: object) -> int | Decimal:
    if type(value) is int:
        return value
    if type(value) is not float or not 0 < value < 10**6 or round(value, 6) != value:
        raise ValueError("must be a number above 0, without quotes, of up to six decimal places")
    return Decimal(str(value))


_Written = dict[str, str | float | bool | list[str | float | bool] | Bounds]
# It holds if all the entries of any one of its tables do. With no table, it always holds.
Condition = Annotated[
    tuple[dict[str, Wanted], ...],
    PlainValidator(_condition, json_schema_input_type=_Written | list[_Written]),
]
Ratio = Annotated[int | Decimal, PlainValidator(_ratio, json_schema_input_type=float)]


class Criterion(Named):
    only_if: Condition


class CapSection(Named):
    only_if: Condition = ()
    limit: Count
    per: Literal["trial", "site", "country"] = "trial"


class RatiosSection(Section):
    """They replace the arms' own, for the patients of one stratum."""

    only_if: Condition
    arms: dict[str, Ratio]


class ArmSection(Named):
    ratio: Ratio = 1
    only_if: Condition = ()
    required: StrictBool = False  # nobody is randomised unless it is available
    closed: StrictBool = False
    sequence: tuple[Text, ...] = ()  # in a crossover, what its kits hold in each period
    kits: StrictBool = True  # in an open trial, usual care may need none


class TreatmentSection(Section):
    name: Text
    levels: tuple[Text, ...]
    ratios: tuple[Whole, ...] | None = None


class FactorSection(Section):
    name: Text
    weight: Number = Decimal(1)
    cuts: tuple[Number, ...] = ()


class MethodSection(Section):
    """Unset keys take the engine's defaults, and the engine checks the values."""

    kind: Literal[
        "minimisation",
        "blocks",
        "list",
        "simple",
        "big_stick",
        "maximal",
        "block_urn",
        "mass_urn",
        "urn",
        "sufficient_balance",
    ] = "minimisation"
    imbalance: str | None = None
    rule: str | None = None
    probability: Real | None = None
    probabilities: tuple[Real, ...] | None = None
    unequal: str | None = None
    scope: str | None = None
    scope_cuts: tuple[Number, ...] | None = None
    overall_weight: Number | None = None
    stratum_weight: Number | None = None
    run_in: Whole | None = None
    spread: str | None = None
    total: str | None = None
    chances: str | None = None
    sizes: tuple[Whole, ...] | None = None
    limit: Whole | None = None
    alpha: Real | None = None
    beta: Real | None = None
    threshold: Real | None = None
    generator: str | None = None


class SubjectSection(Section):
    pattern: Pattern = "[0-9]+"
    numbering: Literal["per_site", "per_trial"] | None = None
    digits: Annotated[int, Field(strict=True, ge=1, le=9)] = 3
    duplicates: tuple[str, ...] = ()
    siblings: StrictBool = False  # a twin is given the first one's arm


class KitRule(Section):
    """Kits for subjects whose answer is `answer`, or is at least `min` and under `below`."""

    question: str
    answer: str | None = None
    min: Number | None = None
    below: Number | None = None
    count: Count | None = None
    type: Text | None = None


class KitsSection(Section):
    supply: Literal["kits", "pharmacy", "packs"] = "kits"
    shortage: Literal["refuse", "no_kit", "force"] = "refuse"
    count: Count = 1
    type: str = ""
    rules: tuple[KitRule, ...] = ()
    reasons: Annotated[tuple[Option, ...], Field(max_length=9)] = ()
    show_blocks: StrictBool = False
    expiry_warning_days: Count = 30


class SiteLevels(Section):
    """In doses of each arm."""

    trigger: Few | None = None
    resupply: Doses | None = None
    lead_days: Days | None = None


class SupplySection(Section):
    trigger: Few = 2
    resupply: Doses = 4
    lead_days: Days = 5
    shelf_days: Days = 30  # for which a kit must still be usable once it has arrived
    sites: dict[str, SiteLevels] = Field(default_factory=dict)

    def at(self, site: str) -> "SupplySection":
        own = self.sites.get(site)
        return self.model_copy(update=own.model_dump(exclude_none=True)) if own else self


class VisitSection(Named):
    day: Annotated[int, Field(strict=True, ge=1, le=36500)]
    window: Days = 7
    count: Count | None = None
    type: Text | None = None
    rules: tuple[KitRule, ...] = ()
    period: Annotated[int, Field(strict=True, ge=1, le=9)] | None = None  # or the last visit's


class ScreeningSection(Section):
    run_in: Annotated[int, Field(strict=True, ge=0, le=50)] = 0  # kits, at registration
    days: Days = 0  # from registration until randomisation, at the least
    reasons: Annotated[tuple[Option, ...], Field(max_length=8)] = ()  # for failing it


class UnblindingSection(Section):
    investigators: StrictBool = False
    reasons: Annotated[tuple[Option, ...], Field(max_length=9)] = ()
    fallback_seconds: Count = 120
    tell_caller: StrictBool = False
    ring: StrictBool = False
    by_treatment: StrictBool = False  # a caller is asked which treatment to reveal


class CallSection(Section):
    skip_number: StrictBool = False  # a registered mobile is asked only for its owner's PIN


class TextSection(Section):
    trust_mobile: StrictBool = False

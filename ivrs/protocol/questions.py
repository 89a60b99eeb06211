"""A question of the trial file, and what is wrong with one that makes no sense."""

import re
from collections.abc import Iterator
from datetime import date
from decimal import Decimal
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, PlainValidator, StrictBool

from ivrs.protocol.sections import Condition, Localised, Number, Option, Pattern, Section, localise

# These are columns of the allocations export, fields of the API, or built-in factors.
_RESERVED = re.compile(
    r"number|subject|site|country|randomised_at|channel|kit|manual|in_error|arm|virtual_arm|draw"
    r"|replicate|identifier|siteidentifier|user|first_choice|block_(number|size|position)"
    r"|factor_.*|(score_|probability_|question)\d+",
    re.IGNORECASE,
)
_KEYS = {
    "yes_no": {"require"},
    "choice": {"choices", "require"},
    "number": {"min", "max", "decimals", "unit", "eligible"},
    "date": {"min", "max", "future", "eligible", "counts"},
    "datetime": {"min", "max", "future", "eligible", "counts"},
    "text": {"pattern"},
}


def _bound(value: object) -> Decimal | date:
    if type(value) is date:
        return value
    if type(value) in (int, float) and Decimal(str(value)).is_finite():
        return Decimal(str(value))
    raise ValueError("must be a number, or a date such as 2030-12-31, without quotes")


def _listed(value: object) -> object:
    return [value] if isinstance(value, str) else value


Bound = Annotated[Decimal | date, PlainValidator(_bound, json_schema_input_type=float | date)]


class Range(Section):
    min: Number | None = None
    max: Number | None = None


class Question(Section):
    name: str
    ask: Localised
    type: Literal["yes_no", "choice", "number", "date", "datetime", "text"]
    label: Localised = Field(default_factory=dict)
    choices: tuple[Option, ...] = ()
    require: Annotated[
        tuple[str, ...], BeforeValidator(_listed, json_schema_input_type=str | list[str])
    ] = ()
    min: Bound | None = None
    max: Bound | None = None
    decimals: Annotated[int, Field(strict=True, ge=0, le=6)] = 0
    unit: Localised = Field(default_factory=dict)
    future: StrictBool = False
    pattern: Pattern | None = None
    eligible: Range | None = None
    encrypt: StrictBool = False
    counts: Literal["years", "days", "hours"] = "years"  # since a date
    only_if: Condition = ()

    @property
    def options(self) -> tuple[str, ...]:
        """The stored answers of a yes/no or choice question, in the order of their keys."""
        if self.type == "yes_no":
            return ("yes", "no")
        return tuple(choice.name for choice in self.choices)

    @property
    def dated(self) -> bool:
        return self.type in ("date", "datetime")

    @property
    def measured(self) -> bool:
        """Whether ranges and cuts apply to it."""
        return self.dated or self.type == "number"

    @property
    def signed(self) -> bool:
        """Whether its answer can be negative."""
        return self.type == "number" and isinstance(self.min, Decimal) and self.min < 0

    @property
    def decides_eligibility(self) -> bool:
        return bool(self.require or self.eligible)

    @property
    def keyable(self) -> bool:
        """Whether a phone's keypad can answer it."""
        return self.type != "text"

    def title(self, language: str = "") -> str:
        return localise(self.label, language, self.name.replace("_", " ").capitalize())


def question_problems(question: Question) -> Iterator[tuple[str, str]]:
    """Each fault as (key, cause and remedy)."""
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,24}", question.name):
        yield "name", "must start with a letter and have up to 25 letters, digits or _. Rename it"
    elif _RESERVED.fullmatch(question.name):
        yield "name", f'"{question.name}" is a name that the gateway uses itself. Choose another'
    for key in sorted(question.model_fields_set & set().union(*_KEYS.values())):
        if key not in _KEYS[question.type]:
            yield key, f"does not apply to a {question.type} question. Remove it"
    if question.type == "choice":
        if not 2 <= len(question.choices) <= 99:
            yield "choices", 'needs 2 to 99 choices, such as ["Female", "Male"]'
        if len({name.casefold() for name in question.options}) < len(question.options):
            yield "choices", "has the same choice twice. Remove one"
    if (question.type, question.counts) == ("date", "hours"):
        yield "counts", 'cannot be "hours" without the time of day. Use type = "datetime"'
    for answer in question.require:
        if question.options and answer not in question.options:
            yield "require", f'"{answer}" is no answer here. Use {" or ".join(question.options)}'
    yield from _range_problems(question)


def _range_problems(question: Question) -> Iterator[tuple[str, str]]:
    for key, bound in (("min", question.min), ("max", question.max)):
        if question.type == "number" and isinstance(bound, date):
            yield key, "is a date, but the question asks for a number. Give a number"
    if _reversed(question.min, question.max):
        yield "min", "is above max. Swap or correct them"
    if eligible := question.eligible:
        if eligible.min is None and eligible.max is None:
            yield "eligible", "is empty. Give min, max or both"
        if _reversed(eligible.min, eligible.max):
            yield "eligible.min", "is above eligible.max. Swap or correct them"


def _reversed(low: Decimal | date | None, high: Decimal | date | None) -> bool:
    if isinstance(low, date) and isinstance(high, date):
        return low > high
    return isinstance(low, Decimal) and isinstance(high, Decimal) and low > high

"""The columns that the allocations export and the workbook share, each with how it is filled."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import engine
from ivrs.files.allocation_fields import arm_field, evidence_fields, evidence_values, factor_fields
from ivrs.files.datasets import YES_NO, Dataset, Field, as_text
from ivrs.protocol import Protocol
from ivrs.protocol.designs import levels_in


@dataclass(frozen=True)
class Columns:
    """Some fields, and their values for one row of a query."""

    fields: Sequence[Field]
    values: Callable[[Any], Iterable[object]]


def plain(*fields: Field) -> Columns:
    """The row has them by the same names."""
    return Columns(fields, lambda row: (getattr(row, field.name) for field in fields))


def dataset(name: str, columns: Sequence[Columns], rows: Iterable[Any]) -> Dataset:
    """A field whose name has been taken, by a question say, gains an underscore."""
    fields: dict[str, Field] = {}
    for field in (field for each in columns for field in each.fields):
        while field.name.lower() in fields:
            field = replace(field, name=f"{field.name}_")
        fields[field.name.lower()] = field
    lines = ([as_text(value) for each in columns for value in each.values(row)] for row in rows)
    return Dataset(name, list(fields.values()), lines)


def factors(periods: Mapping[int, Protocol]) -> dict[str, Columns]:
    """By name, those of every period. Each is empty in a period that did not have it."""
    found: dict[str, Field] = {}
    for part in periods.values():
        for factor, field in zip(part.levelled, factor_fields(part), strict=True):
            known = found.get(factor.name, field).levels
            found[factor.name] = replace(field, levels=tuple(dict.fromkeys(known + field.levels)))

    def column(name: str) -> Columns:
        used = {number for number, part in periods.items() if part.factor(name)}
        return Columns([found[name]], lambda row: [row.levels[name] if row.period in used else ""])

    return {name: column(name) for name in found}


def arm(part: Protocol, arms: Sequence[str]) -> Columns:
    return plain(replace(arm_field(part), levels=tuple(arms)))


def p_values(periods: Mapping[int, Protocol]) -> Columns:
    """Of each factor that sufficient balance has tested in any period."""
    tested = (part for part in periods.values() if part.method.kind == "sufficient_balance")
    names = list(dict.fromkeys(factor.name for part in tested for factor in part.factors))
    fields = [Field(f"p_value_{n}", f"P-value of the balance of {n}", "number") for n in names]
    return Columns(fields, lambda row: (row.evidence.get("p_values", {}).get(n) for n in names))


def evidence(part: Protocol, arms: Sequence[str], first_choice: Field | None) -> Columns:
    def values(row: Any) -> Iterator[object]:
        made = engine.Allocation.from_dict(row.evidence)
        yield from evidence_values(made, len(arms), [arms.index(each) for each in row.available])
        yield from [made.first_choice] * bool(first_choice)

    return Columns([*evidence_fields(part, arms), *filter(None, [first_choice])], values)


def offer(arms: Sequence[str], *, blind: bool) -> Columns:
    """A manual entry's arms include the one that was given, even if it should not have been.
    That would show what it was, so the `blind` are not told them."""
    fields = [Field("period", "Period of the randomisation, from 1", "whole")]
    for k, name in enumerate(arms, 1):
        label = f"Arm {k} was available" if blind else f"{name} was available"
        fields.append(Field(f"available_{k}", label, "category", YES_NO))

    def values(row: Any) -> Iterator[object]:
        yield row.period
        yield from (None if blind and row.manual else name in row.available for name in arms)

    return Columns(fields, values)


def treatments(part: Protocol) -> Columns:
    fields = [
        Field(f"treatment_{each.name}", f"Treatment {each.name}", "category", each.levels)
        for each in part.treatments
    ]
    cell = cache(lambda name: levels_in(part, name).values() if fields else ())
    return Columns(fields, lambda row: cell(row.arm))

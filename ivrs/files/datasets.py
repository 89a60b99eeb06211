"""What every export is before it has a format: described fields, and rows of plain text."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime
from typing import Literal

Kind = Literal["text", "category", "whole", "number", "date", "time"]
YES_NO = ("no", "yes")

_FORMS = {
    "whole": re.compile(r"-?[0-9]{1,9}"),
    "number": re.compile(r"-?[0-9]+(\.[0-9]+)?(e[-+]?[0-9]+)?"),
    "date": re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}"),
    "time": re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}[T ][0-9:.]{8,}(Z|\+00:00)?"),
}


@dataclass(frozen=True)
class Field:
    name: str
    label: str
    kind: Kind = "text"
    levels: tuple[str, ...] = ()

    def fits(self, value: str) -> bool:
        """A number question may hold a level such as "<60", which only text can keep."""
        return self.kind not in _FORMS or bool(_FORMS[self.kind].fullmatch(value))


@dataclass(frozen=True)
class Dataset:
    """`rows` may be read only once. A missing value is ""; dates and UTC times are ISO."""

    name: str
    fields: Sequence[Field]
    rows: Iterable[Sequence[str]]

    @property
    def header(self) -> list[str]:
        return [field.name for field in self.fields]


def as_text(value: object) -> str:
    """A value as every export writes it. Floats keep their full precision."""
    if value is None:
        return ""
    if isinstance(value, bool):
        return YES_NO[value]
    if isinstance(value, datetime):
        return value.astimezone(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    return value.isoformat() if isinstance(value, date) else str(value)


def as_clock(value: str) -> datetime:
    """A "time" field's value for Excel and Stata, which have no time zones."""
    return datetime.fromisoformat(value).replace(tzinfo=None)


def dictionary(datasets: Iterable[Dataset]) -> Dataset:
    """The data dictionary of `datasets`. Their rows are not read."""

    def rows() -> Iterator[list[str]]:
        for dataset in datasets:
            for field in dataset.fields:
                yield [dataset.name, field.name, field.kind, field.label, " | ".join(field.levels)]

    fields = [
        Field("dataset", "Dataset"),
        Field("field", "Field"),
        Field("type", "Type"),
        Field("label", "Meaning"),
        Field("values", "Possible values"),
    ]
    return Dataset("dictionary", fields, rows())

"""Stata: a .dta, a dictionary with its data, or data with a .do file."""

import io
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from ivrs.files.datasets import YES_NO, Dataset, Field, as_clock

_RESERVED = re.compile(
    r"_all|_b|_coef|_cons|_n|_N|_pi|_pred|_rc|_se|_skip|byte|double|float|if|in|int|long"
    r"|str\d+|strL|using|with"
)
_LONGEST_NAME = 32
_LONGEST_LABEL = 80
_LONGEST_STRING = 2045
_STORAGE = {"whole": "long", "number": "double"}
# Inside a string, Stata would take these for its end or for a macro to expand.
_INERT = str.maketrans({'"': "'", "`": "'", "$": "＄"})


def _settled(dataset: Dataset) -> tuple[list[Field], list[Sequence[str]]]:
    """The rows, and fields that Stata accepts and that lose none of the rows' values."""
    rows = list(dataset.rows)
    fields: list[Field] = []
    for place, field in enumerate(dataset.fields):
        values = dict.fromkeys(row[place] for row in rows if row[place])
        if not all(map(field.fits, values)):
            field = replace(field, kind="text")
        if field.kind == "category":
            field = replace(field, levels=tuple(dict.fromkeys([*field.levels, *values])))
        name = _free_name(field.name, [*dataset.header[place + 1 :], *(f.name for f in fields)])
        fields.append(replace(field, name=name, label=_line(field.label)[:_LONGEST_LABEL]))
    return fields, rows


def _free_name(name: str, taken: Sequence[str]) -> str:
    stem = name = re.sub(r"\W", "_", name, flags=re.ASCII)[:_LONGEST_NAME]
    attempt = 0
    while name in taken or _RESERVED.fullmatch(name):
        attempt += 1
        name = f"{stem[: _LONGEST_NAME - 4]}_{attempt}"
    return name


def _codes(field: Field) -> dict[str, int]:
    """No is 0 and yes is 1; other levels count from 1, as on the keypad."""
    first = 0 if field.levels[:2] == YES_NO else 1
    return {level: code for code, level in enumerate(field.levels, first)}


def _line(text: str) -> str:
    return re.sub(r"[\x00-\x1f]+", " ", text)


def dta_chunks(dataset: Dataset) -> Iterator[bytes]:
    """For Stata 14 and later, with variable labels, value labels and real dates."""
    import pandas as pd

    fields, rows = _settled(dataset)
    columns: dict[str, Any] = {}
    for place, field in enumerate(fields):
        values = [row[place] for row in rows]
        if field.kind == "text":
            columns[field.name] = pd.Series(values, dtype=object if values else "string")
        elif field.kind in ("date", "time"):
            moments = [as_clock(value) if value else None for value in values]
            columns[field.name] = pd.Series(moments, dtype="datetime64[ms]")
        else:
            read = _codes(field).__getitem__ if field.kind == "category" else float
            numbers = pd.Series([read(value) if value else None for value in values], dtype=float)
            columns[field.name] = numbers if field.kind == "number" else numbers.astype("Int32")
    file = io.BytesIO()
    # pandas renames a few more words than Stata reserves, and keeps their labels.
    with warnings.catch_warnings(action="ignore", category=pd.errors.InvalidColumnName):
        pd.DataFrame(columns).to_stata(
            file,
            version=118,
            write_index=False,
            data_label=dataset.name,
            variable_labels={field.name: field.label for field in fields},
            convert_dates={
                f.name: "td" if f.kind == "date" else "tc"
                for f in fields
                if f.kind in ("date", "time")
            },
            value_labels={
                f.name: {code: level for level, code in _codes(f).items()}
                for f in fields
                if f.kind == "category" and f.levels
            },
        )
    yield file.getvalue()


def _quoted(text: str) -> str:
    return f'`"{_line(text).translate(_INERT)}"\''


def _string(value: str) -> str:
    cut = _line(value).replace('"', "'").encode()[:_LONGEST_STRING]
    return cut.decode(errors="ignore")


def _storage(field: Field, values: Iterable[str]) -> str:
    if field.kind in _STORAGE:
        return _STORAGE[field.kind]
    return f"str{max((len(_string(value).encode()) for value in values), default=0) or 1}"


def _dictionary(fields: Sequence[Field], rows: Sequence[Sequence[str]]) -> Iterator[bytes]:
    yield b"dictionary {\n"
    for place, field in enumerate(fields):
        storage = _storage(field, (row[place] for row in rows))
        yield f"  {storage} {field.name} {_quoted(field.label)}\n".encode()
    yield b"}\n"
    for row in rows:
        values = (
            (value or ".") if field.kind in _STORAGE else f'"{_string(value)}"'
            for field, value in zip(fields, row, strict=True)
        )
        yield f"{' '.join(values)}\n".encode()


def dct_chunks(dataset: Dataset) -> Iterator[bytes]:
    """A dictionary followed by its data, for `infile using`. Categories and dates are strings."""
    yield from _dictionary(*_settled(dataset))


def do_files(dataset: Dataset) -> Iterator[tuple[str, Iterable[bytes]]]:
    """Data with coded categories, and the .do file that loads it, labels it and makes dates."""
    fields, rows = _settled(dataset)
    codes = [_codes(field) if field.kind == "category" else {} for field in fields]
    coded = [
        [str(c.get(value, value)) for c, value in zip(codes, row, strict=True)] for row in rows
    ]
    stored = [replace(f, kind="whole") if f.kind == "category" else f for f in fields]
    data = f"{dataset.name}-coded.dct"
    yield data, _dictionary(stored, coded)
    yield f"{dataset.name}.do", (f"{line}\n".encode() for line in _commands(data, fields))


def _commands(data: str, fields: Sequence[Field]) -> Iterator[str]:
    yield f'infile using "{data}", clear'
    names = [field.name for field in fields]
    for field in fields:
        if field.kind == "category" and field.levels:
            for level, code in _codes(field).items():
                yield f"label define {field.name} {code} {_quoted(level)}, modify"
            yield f"label values {field.name} {field.name}"
        elif field.kind in ("date", "time"):
            name = _free_name(f"{field.name}_n", names)
            names.append(name)
            if field.kind == "date":
                yield f'generate long {name} = date({field.name}, "YMD")'
            else:
                clock = f'subinstr(substr({field.name}, 1, 19), "T", " ", 1)'
                yield f'generate double {name} = clock({clock}, "YMDhms")'
            yield f"format {name} {'%td' if field.kind == 'date' else '%tc'}"
            yield f"label variable {name} {_quoted(field.label)}"
    yield "compress"

"""Small files, built as their makers would build them."""

import csv
import io
import re
from collections import defaultdict
from collections.abc import Callable

import openpyxl
import pytest

from ivrs.errors import Refusal


def workbook(*rows, adjust: Callable | None = None) -> bytes:
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    if adjust:
        adjust(book.active)
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


def refusal(function, *arguments, **options) -> str:
    with pytest.raises(Refusal) as caught:
        function(*arguments, **options)
    return str(caught.value)


def actor(world, number, confirmed=True):
    with world.acting(number, confirmed=confirmed) as (_, who):
        return who


def exported(world, what, *options):
    """The rows that `ivrs export` prints."""
    result = world.ivrs("export", world.trial, what, *options)
    assert result.exit_code == 0, result.output
    return list(csv.DictReader(io.StringIO(result.stdout)))


def bad_rows(result):
    """What a refused import said about each row."""
    assert result.exit_code == 1, result.output
    rows = defaultdict(str)
    for number, message in re.findall(r"^Row (\d+): (.*)", result.stderr, re.MULTILINE):
        rows[int(number)] += message
    return rows


def assert_faults(result, expected):
    found = bad_rows(result)
    assert list(found) == list(expected), result.stderr
    for number, words in expected.items():
        assert words in found[number]

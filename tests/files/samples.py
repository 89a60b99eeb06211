"""Small files, built as their makers would build them."""

import io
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

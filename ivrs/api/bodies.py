"""Reading a request's fields, the same way from a form, JSON or a query."""

import json
import re
from collections.abc import Collection, Iterable
from urllib.parse import parse_qsl

from flask import abort, request

from ivrs.api.errors import Malformed
from ivrs.protocol.answers import BadAnswer, tidy

FORM = "application/x-www-form-urlencoded"
JSON = "application/json"
MAX_BYTES = 64 * 1024

Fields = dict[str, object]


def body() -> Fields:
    if request.args:
        raise Malformed("Send a POST's fields in its body, and none in the address.")
    if request.mimetype not in (FORM, JSON):
        abort(415, f"Send the body as {FORM} or {JSON}.")
    # One byte more, since a chunked body is cut off at the limit without a word.
    request.max_content_length = MAX_BYTES + 1
    if (request.content_length or 0) > MAX_BYTES or len(data := request.get_data()) > MAX_BYTES:
        abort(413, f"A body has up to {MAX_BYTES:,} bytes.")
    return _form(data) if request.mimetype == FORM else _json(data)


def query() -> Fields:
    return _form(request.query_string)


def _form(data: bytes) -> Fields:
    def pairs(encoding: str) -> list[tuple[str, str]]:
        text = data.decode(encoding)
        return parse_qsl(text, keep_blank_values=True, encoding=encoding, errors="strict")

    try:
        return _once_each(pairs("utf-8"))
    except UnicodeDecodeError:  # older Java clients send Latin-1, and do not say so
        return _once_each(pairs("latin-1"))


def _json(data: bytes) -> Fields:
    try:
        # Numbers stay as they were written: a float could round one across a cut.
        fields = json.loads(data, object_pairs_hook=_once_each, parse_int=str, parse_float=str)
    except (ValueError, RecursionError) as error:
        raise Malformed(f"The body is not JSON ({error}).") from None
    if not isinstance(fields, dict):
        raise Malformed("The body must be a JSON object.")
    return fields


def _once_each(pairs: Iterable[tuple[str, object]]) -> Fields:
    fields: Fields = {}
    for name, value in pairs:
        if name in fields:
            raise Malformed("This field is given twice. Give it once.", field=name)
        fields[name] = value
    return fields


def allow_only(fields: Fields, names: Collection[str]) -> None:
    """A misspelt field must not pass for a missing one."""
    for name in fields:
        if name not in names:
            raise BadAnswer(f"There is no such field. Use: {', '.join(names)}.", field=name)


def text(fields: Fields, name: str, *, required: bool = False) -> str:
    """Empty if the field is absent, null or blank."""
    value = fields.get(name)
    if not isinstance(value, str | None):
        raise BadAnswer("This field must be a string or a number.", field=name)
    value = tidy(value or "")
    if required and not value:
        raise BadAnswer(f"{name} is required.", field=name)
    return value


def whole(fields: Fields, name: str, default: int, allowed: range) -> int:
    value = text(fields, name) or str(default)
    if not re.fullmatch("[0-9]{1,10}", value) or int(value) not in allowed:
        raise BadAnswer(f"Give a whole number from {allowed[0]} to {allowed[-1]}.", field=name)
    return int(value)

"""Reading a trial file, and reporting every problem in it at once."""

import copy
import difflib
import re
import tomllib
import typing
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from ivrs.errors import Problems, Refusal
from ivrs.protocol.checks import protocol_problems
from ivrs.protocol.decoding import decode
from ivrs.protocol.definition import Protocol
from ivrs.protocol.lines import line_problems

MAX_BYTES = 1_000_000

_Path = tuple[str | int, ...]
# These take the place of faulty required values, so that the rest can still be checked.
_STAND_INS: dict[str, Any] = {
    "format": 1,
    "id": "trial",
    "name": "?",
    "number": "+15005550006",
    "blinding": "double",
    "method": {"kind": "simple"},
    "ask": "?",
    "type": "text",
    "levels": [],
    "question": "?",
    "day": 1,
    "only_if": {"site": "?"},
    "limit": 1,
    "arms": {},
}
_EXPECTED = {
    "string_type": "must be text in quotes",
    "int_type": "must be a whole number, without quotes",
    "float_type": "must be a number, without quotes",
    "bool_type": "must be true or false, without quotes",
    "tuple_type": "must be a list in square brackets, or [[tables]]",
    "dict_type": "must be text in quotes, or a table by language",
    "model_type": "must be a table",
    "missing": "is missing. Add it",
}


def read_trial_text(path: Path) -> str:
    """A trial file's text, whatever its encoding and line ends."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise Refusal(f"Cannot read {path}: {error.strerror}.") from None
    if len(data) > MAX_BYTES:
        raise Refusal(f"{path} is over {MAX_BYTES:,} bytes, so it cannot be a trial file.")
    # Pasted text brings no-break spaces and loose accents, which look right and match nothing.
    text = unicodedata.normalize("NFC", decode(data)).replace("\xa0", " ")
    return re.sub(r"\r\n?", "\n", text)


def read_protocol(path: Path | str) -> Protocol:
    return parse_protocol(read_trial_text(Path(path)))


def parse_protocol(text: str, defaults: Mapping[str, Any] | None = None) -> Protocol:
    """The trial that `text` defines. Raises Problems, each with its key and a remedy.

    `defaults` stand for any keys that it leaves out.
    """
    try:
        data = {**(defaults or {}), **tomllib.loads(text)}
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise Problems(_syntax_problems(text, str(error))) from None
    faults: dict[str, str] = {}
    protocol = _validate(data, faults)
    if protocol is not None:
        unsound = _unsound(faults)
        for key, message in (*line_problems(protocol), *protocol_problems(protocol, unsound)):
            if not key.startswith(unsound):
                faults[key] = f"{faults[key]}. It also {message}" if key in faults else message
    if protocol is None or faults:
        raise Problems(re.sub(r"([^.?])$", r"\1.", f"{k}: {m}") for k, m in faults.items())
    return protocol


def _syntax_problems(text: str, cause: str) -> list[str]:
    curly = [
        f'line {number}: has the curly quote {found[1]}. Type a straight one (") in its place.'
        for number, line in enumerate(text.split("\n"), 1)
        if (found := re.search("([“”‘’„])", re.sub(r"\"[^\"]*\"|'[^']*'|#.*", "", line)))
    ]
    return curly or [f"The file is not valid TOML: {cause}."]


def _unsound(faults: dict[str, str]) -> tuple[str, ...]:
    """Keys whose values were replaced: any further complaint about them would be noise."""
    keys = []
    for key in faults:
        parent, _, last = key.rpartition(".")
        keys.append(parent if parent and last in ("type", "kind") else key)
    return tuple(re.sub(r"(choices|cuts|sizes|levels|ratios)\[.*", r"\1", key) for key in keys)


def _validate(data: dict[str, Any], faults: dict[str, str]) -> Protocol | None:
    """Note each faulty value, then go on without it."""
    data = copy.deepcopy(data)
    for attempt in range(4):
        try:
            return Protocol.model_validate(data)
        except ValidationError as invalid:
            for error in invalid.errors():
                if attempt == 0:
                    faults.setdefault(_key(error["loc"]), _explain(error))
                _mend(data, error["loc"], error["type"] == "missing")
    return None


def _mend(data: Any, path: _Path, missing: bool) -> None:
    holder, key = data, path[0]
    for index, part in enumerate(path):
        if isinstance(data, dict) and isinstance(part, str) and part in data:
            holder, key, data = data, part, data[part]
        elif isinstance(data, list) and isinstance(part, int) and part < len(data):
            data = data[part]
        else:
            if missing and isinstance(data, dict) and index == len(path) - 1:
                data[part] = copy.deepcopy(_STAND_INS.get(str(part)))
                return
            if isinstance(data, dict) and part != "[key]":
                return
            break
    holder.pop(key, None)


def _key(path: _Path) -> str:
    parts = (
        f"[{p + 1}]" if isinstance(p, int) else f".{p}" for p in path if p not in ("", "[key]")
    )
    return "".join(parts).lstrip(".")


def _explain(error: ErrorDetails) -> str:
    if error["type"] == "extra_forbidden":
        known = _known_keys(error["loc"][:-1])
        if close := difflib.get_close_matches(str(error["loc"][-1]), known, 1):
            return f'is not a known key. Did you mean "{close[0]}"?'
        return f"is not a known key. Remove it; the keys here are {', '.join(known)}"
    message = error["msg"].removeprefix("Value error, ").replace("Input should be", "must be")
    return _EXPECTED.get(error["type"], message)


def _known_keys(path: _Path) -> list[str]:
    model: type[BaseModel] = Protocol
    for part in path:
        if isinstance(part, str):
            field = model.model_fields.get(part)
            model = (field and _model_in(field.annotation)) or model
    return [field.alias or name for name, field in model.model_fields.items()]


def _model_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_in, typing.get_args(annotation))), None)

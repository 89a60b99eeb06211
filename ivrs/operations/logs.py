"""One JSON object a line, with nothing in it that a person typed or that an error quoted."""

import json
import logging
import sys
import threading
import traceback
from contextvars import ContextVar
from datetime import UTC, datetime

call_id: ContextVar[str] = ContextVar("call_id", default="")

_OWN = ("ivrs", "notifications")
# The parts of gunicorn that manage processes, and so never see a request.
_SEES_NO_REQUEST = {"arbiter", "sock"}


class JsonFormatter(logging.Formatter):
    """Pass further fields as `extra={"fields": {...}}`."""

    def format(self, record: logging.LogRecord) -> str:
        line: dict[str, object] = {
            "at": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "pid": record.process,
            "message": _message(record),
            **getattr(record, "fields", {}),
        }
        if call := call_id.get():
            line["call"] = call
        if record.exc_info and record.exc_info[1]:
            line["errors"] = _errors(record.exc_info[1])
        return json.dumps(line, default=str)


def _message(record: logging.LogRecord) -> str:
    """A library's text may quote a request or a row, so only its origin is given."""
    package = record.name.partition(".")[0]
    managing = package == "gunicorn" and (
        record.module in _SEES_NO_REQUEST or record.levelno == logging.INFO
    )
    if package in _OWN or managing:
        return record.getMessage()
    return f"Text withheld, from {record.module}.{record.funcName}:{record.lineno}"


def _errors(error: BaseException | None) -> list[dict[str, object]]:
    """The error, then its causes. Their messages can hold a PIN, an arm or an answer."""
    chain: list[dict[str, object]] = []
    while error is not None and len(chain) < 5:
        frames = [
            f"{frame.f_globals.get('__name__')}.{frame.f_code.co_name}:{line}"
            for frame, line in traceback.walk_tb(error.__traceback__)
        ]
        # These name a cause, such as a full disk, from a fixed list.
        codes = (getattr(error, name, None) for name in ("sqlstate", "sqlite_errorname", "errno"))
        kind = f"{type(error).__module__}.{type(error).__qualname__}"
        chain.append({"type": kind, "code": next(filter(None, codes), None), "frames": frames})
        error = error.__cause__ or error.__context__
    return chain


def configure() -> None:
    """Send everything that this process would say on standard error through the formatter."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(JsonFormatter())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    for name in _OWN:
        logging.getLogger(name).setLevel(logging.INFO)
    logging.raiseExceptions = False  # or a failure to log would print the record's arguments
    logging.captureWarnings(True)
    sys.excepthook = lambda _, error, __: _uncaught(error)
    threading.excepthook = lambda caught: _uncaught(caught.exc_value)
    sys.unraisablehook = lambda caught: _uncaught(caught.exc_value)


def _uncaught(error: BaseException | None) -> None:
    logging.getLogger(__name__).critical("An error was not handled.", exc_info=error)

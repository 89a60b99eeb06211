"""Connections, set up so that SQLite and PostgreSQL keep the same promises."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from sqlalchemy import Connection, Engine, StaticPool, create_engine, event, make_url
from sqlalchemy.exc import ArgumentError, OperationalError
from sqlalchemy.orm import Session

from ivrs.errors import Refusal
from notifications.statements import send

WAIT_SECONDS = 10  # for a lock, unless a request has less time than that
CONNECT_SECONDS = 5

_deadline: ContextVar[float | None] = ContextVar("deadline", default=None)


@contextmanager
def waiting_at_most(seconds: float) -> Iterator[None]:
    """The transactions of the block share this much time to wait for locks and connections."""
    token = _deadline.set(time.monotonic() + seconds)
    try:
        yield
    finally:
        _deadline.reset(token)


def is_busy(error: BaseException) -> bool:
    """Whether it only waited in vain for a lock, so that nothing was written."""
    cause = error.orig if isinstance(error, OperationalError) else None
    locked = getattr(cause, "sqlite_errorname", "").startswith("SQLITE_BUSY")
    return locked or getattr(cause, "sqlstate", None) == "55P03"


def seconds_left() -> float:
    """Of the time for which this request may wait."""
    return _milliseconds_left() / 1000


def _milliseconds_left() -> int:
    """In tenths of a second, so that it is nearly always the same. Zero would mean for ever."""
    if (deadline := _deadline.get()) is None:
        return WAIT_SECONDS * 1000
    return max(1, math.ceil((deadline - time.monotonic()) * 10) * 100)


class Database:
    def __init__(self, url: str) -> None:
        try:
            parsed = make_url(url)
        except (ArgumentError, ValueError):
            parsed = None
        if parsed is None or parsed.get_backend_name() not in ("sqlite", "postgresql"):
            raise Refusal("DATABASE_URL must look like postgresql://user:password@host/name.")
        self.file = Path(parsed.database or "") if parsed.get_backend_name() == "sqlite" else None
        self.reader: Engine
        self.writer: Engine
        if self.file is not None:
            self.engine = _sqlite(url)
            self.reader = self.engine
            self.writer = self.engine.execution_options(begin="BEGIN IMMEDIATE")
        else:
            self.engine = _postgresql(url)
            self.reader = self.engine.execution_options(level="REPEATABLE READ")
            self.writer = self.engine

    def session(self, *, write: bool) -> Session:
        """A reading session sees one snapshot. Neither kind connects before its first statement."""
        return Session(self.writer if write else self.reader, expire_on_commit=False)

    @contextmanager
    def rebuilding(self) -> Iterator[Connection]:
        """One transaction, for migrations. SQLite can replace a table that others refer to only
        with its foreign keys off, so the connection is not used again."""
        with self.writer.connect() as connection:
            try:
                if self.file is not None:
                    connection.connection.cursor().execute("PRAGMA foreign_keys=OFF")
                with connection.begin():
                    yield connection
            finally:
                connection.invalidate()

    def close(self) -> None:
        self.engine.dispose()


def _engine(url: str, **options: Any) -> Engine:
    # Parameters can be arms or answers, and errors end up in logs.
    return create_engine(
        url, hide_parameters=True, pool_size=8, pool_timeout=WAIT_SECONDS, **options
    )


def _sqlite(url: str) -> Engine:
    engine = _engine(url, connect_args={"timeout": WAIT_SECONDS, "isolation_level": None})

    @event.listens_for(engine, "connect")
    def configure(connection: Any, _: Any) -> None:
        for pragma in ("journal_mode=WAL", "synchronous=FULL", "foreign_keys=ON"):
            connection.execute(f"PRAGMA {pragma}")

    @event.listens_for(engine, "begin")
    def begin(connection: Connection) -> None:
        if (wait := _milliseconds_left()) != connection.info.get("wait", WAIT_SECONDS * 1000):
            connection.connection.cursor().execute(f"PRAGMA busy_timeout={wait}")
            connection.info["wait"] = wait
        send(connection, connection.get_execution_options().get("begin", "BEGIN"))

    @event.listens_for(engine, "reset")
    def reset(connection: Any, *_: Any) -> None:
        # After a failed commit the pool skips its rollback, and the write lock would stay held.
        connection.rollback()

    return engine


def in_memory() -> Engine:
    """One connection to a database of its own, which never reaches a disk."""
    engine = create_engine(
        "sqlite://",
        hide_parameters=True,
        poolclass=StaticPool,
        connect_args={"isolation_level": None},
    )

    @event.listens_for(engine, "connect")
    def configure(connection: Any, _: Any) -> None:
        connection.execute("PRAGMA temp_store=MEMORY")

    @event.listens_for(engine, "begin")
    def begin(connection: Connection) -> None:
        connection.exec_driver_sql("BEGIN")

    return engine


def _postgresql(url: str) -> Engine:
    # The driver begins nothing by itself, so that one round trip can begin and set the time-out.
    engine = _engine(url, pool_pre_ping=True, connect_args={"autocommit": True})

    @event.listens_for(engine, "do_connect")
    def connect(dialect: Any, _: Any, arguments: Any, options: dict[str, Any]) -> Any:
        if (left := _milliseconds_left()) == 1:
            raise dialect.loaded_dbapi.OperationalError("No time is left to connect.")
        seconds = min(math.ceil(left / 1000), CONNECT_SECONDS)
        return dialect.connect(*arguments, **options | {"connect_timeout": seconds})

    @event.listens_for(engine, "begin")
    def begin(connection: Connection) -> None:
        options, wait = connection.get_execution_options(), _milliseconds_left()
        level = options.get("isolation_level") or options.get("level", "READ COMMITTED")
        # A program that asks SQLAlchemy for a level has it turn this off.
        if not (driver := connection.connection.dbapi_connection).autocommit:  # type: ignore[union-attr]
            driver.autocommit = True  # type: ignore[union-attr]
        if level != "AUTOCOMMIT":
            send(connection, f"BEGIN ISOLATION LEVEL {level}; SET LOCAL lock_timeout = {wait}")

    return engine

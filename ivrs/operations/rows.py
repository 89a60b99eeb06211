"""A database's rows as JSON, the same from SQLite and PostgreSQL.

The tables are read from the database, not from today's code, so any revision can be copied.
"""

from base64 import b64decode, b64encode
from collections.abc import Callable, Iterable, Iterator
from datetime import UTC, date, datetime
from typing import Any

from sqlalchemy import (
    JSON,
    Column,
    Connection,
    Date,
    DateTime,
    LargeBinary,
    MetaData,
    Table,
    create_engine,
    func,
    inspect,
    select,
)

from ivrs.store.schema import migrate

ROWS_A_FRAME = 500

Frame = dict[str, Any]
Convert = Callable[[Any], Any]


def tables_at(connection: Connection, revision: str) -> list[Table]:
    """Parents first. Any table that the gateway's migrations did not make is left alone."""
    scratch = create_engine("sqlite://")
    with scratch.begin() as blank:
        migrate(blank, revision)
        names = set(inspect(blank).get_table_names()) - {"alembic_version"}
    scratch.dispose()
    metadata = MetaData()
    metadata.reflect(connection, only=sorted(names))
    return metadata.sorted_tables


def dump(connection: Connection, tables: Iterable[Table]) -> Iterator[Frame]:
    for table in tables:
        names, encoders = table.c.keys(), [_converters(column)[0] for column in table.c]
        # In the order of the key, a row comes after any of its own table that it refers to.
        query = select(table).order_by(*table.primary_key)
        with connection.execute(query.execution_options(yield_per=ROWS_A_FRAME)) as result:
            for batch in result.partitions():
                rows = [_converted(encoders, row) for row in batch]
                yield {"table": table.name, "columns": names, "rows": rows}


def load(connection: Connection, tables: Iterable[Table], frames: Iterable[Frame]) -> None:
    by_name = {table.name: table for table in tables}
    for frame in frames:
        table, names = by_name[frame["table"]], frame["columns"]
        decoders = [_converters(table.c[name])[1] for name in names]
        rows = [dict(zip(names, _converted(decoders, row), strict=True)) for row in frame["rows"]]
        connection.execute(table.insert(), rows)
    if connection.dialect.name == "postgresql":
        for table in by_name.values():
            if (key := table.autoincrement_column) is not None:
                sequence = func.pg_get_serial_sequence(table.name, key.name)
                connection.execute(select(func.setval(sequence, func.max(key))))


def _converted(converters: list[Convert], row: Iterable[Any]) -> list[Any]:
    return [v if v is None else convert(v) for convert, v in zip(converters, row, strict=True)]


def _converters(column: Column[Any]) -> tuple[Convert, Convert]:
    """To JSON, and back."""
    if isinstance(column.type, DateTime):
        return _moment, datetime.fromisoformat
    if isinstance(column.type, Date):
        return date.isoformat, date.fromisoformat
    if isinstance(column.type, LargeBinary):
        return lambda data: b64encode(data).decode(), b64decode
    if isinstance(column.type, JSON):
        column.type.none_as_null = bool(column.nullable)
    return _same, _same


def _moment(value: datetime) -> str:
    """SQLite holds UTC without saying so."""
    return (value.astimezone(UTC) if value.tzinfo else value.replace(tzinfo=UTC)).isoformat()


def _same(value: Any) -> Any:
    return value

"""Running the statements that every key press makes, at little more than the driver's own cost.

`Connection.execute` takes several times as long as a small statement does. Here SQLAlchemy still
writes the SQL, converts the values and names the errors, but works out how only once. It lives in
this package because the outbox uses it too, and imports nothing from the application.
"""

from collections import namedtuple
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Connection, Dialect
from sqlalchemy.exc import DBAPIError, StatementError
from sqlalchemy.orm import Session

Values = Mapping[str, Any]
Convert = Callable[[Any], Any] | None

FEW = 16  # rows, or items in a list. Bulk work is left to SQLAlchemy, which does it well
MOST_PLANS = 1000

_plans: dict[tuple[Any, ...], "_Plan"] = {}


def run(session: Session, statement: Any, *rows: Values) -> list[Any]:
    """Execute it once with each set of values, and return any rows as named tuples.

    The statement must be a constant, and be built from columns: the session is not flushed, and
    no objects are loaded. Every set of values has the same names.
    """
    if not rows:
        return []
    connection, first = session.connection(), rows[0]
    dialect = connection.dialect
    # A tuple is the items of an IN, and the SQL depends on how many there are.
    lists = [(name, len(items)) for name, items in first.items() if type(items) is tuple]
    if len(rows) > FEW or any(not 0 < size <= FEW for _, size in lists):
        result = connection.execute(statement, rows if len(rows) > 1 else first)
        return list(result) if result.returns_rows else []
    key = (statement, dialect.name, *first, *lists)
    if (plan := _plans.get(key)) is None:
        if len(_plans) >= MOST_PLANS:
            _plans.clear()
        plan = _plans[key] = _Plan.of(statement, dialect, first)
    found = []
    for values in rows:
        try:
            parameters = plan.parameters(values)
        except Exception as error:
            raise StatementError(str(error), plan.sql, None, error) from error
        cursor = send(connection, plan.sql, parameters)
        if plan.columns:
            try:
                found += plan.read(cursor, dialect)
            except dialect.loaded_dbapi.Error as error:  # SQLite reads rows as they are fetched
                raise _named(connection, plan.sql, cursor, error) from error
    return found


def send(connection: Connection, sql: str, parameters: Any = ()) -> Any:
    """As `exec_driver_sql`, but it gives the driver's cursor."""
    dialect, driver = connection.dialect, connection.connection
    cursor = None
    try:
        cursor = driver.cursor()
        for listener in connection.dispatch.before_cursor_execute:
            listener(connection, cursor, sql, parameters, None, False)
        cursor.execute(sql, parameters)
    except dialect.loaded_dbapi.Error as error:
        raise _named(connection, sql, cursor, error) from error
    return cursor


def _named(connection: Connection, sql: str, cursor: Any, error: Any) -> Any:
    """The driver's error as SQLAlchemy would raise it. A connection that is lost is given up."""
    dialect = connection.dialect
    if gone := dialect.is_disconnect(error, connection.connection, cursor):
        connection.invalidate(error)
    return DBAPIError.instance(sql, None, error, dialect.loaded_dbapi.Error, True, gone, dialect)


@dataclass
class _Plan:
    sql: str
    # Each placeholder's name, and the name and any index of its value, its default and conversion.
    slots: list[tuple[str, str, int | None, Any, Convert]]
    positional: bool
    columns: Sequence[tuple[str, Any]]
    row: Any = None
    readers: Sequence[tuple[int, Callable[[Any], Any]]] = ()

    @classmethod
    def of(cls, statement: Any, dialect: Dialect, values: Values) -> "_Plan":
        compiled = statement.compile(dialect=dialect, column_keys=list(values))
        state = compiled.construct_expanded_state(values)
        items = {
            each: (name, index)
            for name, expanded in state.parameter_expansion.items()
            for index, each in enumerate(expanded)
        }
        defaults = {
            column.key: column.default.arg for column in getattr(compiled, "insert_prefetch", ())
        }
        slots = []
        for slot in state.positiontup or state.parameters:
            name, index = items.get(slot, (slot, None))
            bind = compiled.binds[name]
            convert = bind.type.dialect_impl(dialect).bind_processor(dialect)
            slots.append((slot, name, index, defaults.get(name, state.parameters[slot]), convert))
        # A value that was given is not kept, since it may be an arm or an answer.
        slots = [(s, n, i, None if n in values else d, c) for s, n, i, d, c in slots]
        columns = [(name, column.type) for name, column in statement.exported_columns.items()]
        return cls(state.statement, slots, dialect.positional, columns)

    def parameters(self, values: Values) -> Any:
        converted = []
        for _, name, index, value, convert in self.slots:
            if name in values:
                value = values[name] if index is None else values[name][index]
            converted.append(value if convert is None else convert(value))
        if self.positional:
            return converted
        return {slot[0]: value for slot, value in zip(self.slots, converted, strict=True)}

    def read(self, cursor: Any, dialect: Dialect) -> list[Any]:
        if self.row is None:
            readers = [
                kind.dialect_impl(dialect).result_processor(dialect, described[1])
                for (_, kind), described in zip(self.columns, cursor.description, strict=True)
            ]
            self.readers = [(at, reader) for at, reader in enumerate(readers) if reader]
            self.row = namedtuple("Row", [name for name, _ in self.columns], rename=True)  # type: ignore[misc]
        rows = [list(row) for row in cursor.fetchall()]
        for row in rows:
            for at, reader in self.readers:
                row[at] = reader(row[at])
        return list(map(self.row._make, rows))

"""Keeping the seals and the ledgers of `ivrs.store.seals` in step with what a transaction writes.

A write through the ORM is followed by itself. A statement that goes round the ORM must be made
with `Ledger.insert` or `Ledger.update`, or else `ivrs verify` will report it.
"""

import json
from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import cache
from typing import Any

from sqlalchemy import (
    Connection,
    Insert,
    Table,
    Update,
    bindparam,
    event,
    insert,
    inspect,
    null,
    select,
    update,
)
from sqlalchemy.orm import Session, object_session
from sqlalchemy.orm.attributes import set_committed_value

from ivrs.store import seals
from ivrs.store.base import Base
from ivrs.store.installation import Fact
from ivrs.store.keys import Keys
from ivrs.store.seals import INSTALLATION, SEAL, Values
from notifications.statements import run

ACCOUNTS_FACT = "ledger of accounts"
# The accounts' ledger counts its changes, and a trial's notes the count whenever both change. So
# the one cannot be put back as it once was unless the trial is too.
SERIAL, SERIAL_SEEN = "(serial)", "(serial of accounts)"

_LEDGERED = {*seals.IN_A_TRIALS_LEDGER, *seals.IN_THE_INSTALLATIONS_LEDGER, seals.MESSAGES}


def table_of(kind: type[Base] | Base) -> Table:
    return kind.metadata.tables[kind.__tablename__]


def values_of(row: Base) -> dict[str, Any]:
    loaded = vars(row)
    return {n: loaded[n] if n in loaded else getattr(row, n) for n in _names(table_of(row))}


@cache
def _names(table: Table) -> list[str]:
    return table.c.keys()


@cache
def _keys(table: Table) -> list[str]:
    return table.primary_key.columns.keys()


@cache
def _inserting(table: Table, *, with_ids: bool) -> Insert:
    seal = table.c[SEAL] if SEAL in table.c else null().label(SEAL)
    return insert(table).returning(table.c.id, seal) if with_ids else insert(table).inline()


@cache
def _updating(table: Table) -> Update:
    return update(table).where(*(key == bindparam(f"its_{key.name}") for key in table.primary_key))


class Ledger:
    """What one transaction has yet to post, by owner and table."""

    def __init__(self, session: Session, keys: Keys) -> None:
        self.session, self.keys = session, keys
        self.changes: dict[str, Counter[str]] = defaultdict(Counter)
        self._intact: dict[tuple[str, str], Values] = {}
        session.info[Ledger] = self

    def is_intact(self, table: str, values: Values) -> bool:
        """A row is usually checked when it is used, and again when it is changed."""
        key = (table, values[SEAL])
        if self._intact.get(key) != values:
            if not seals.is_intact(self.keys, table, values):
                return False
            self._intact[key] = dict(values)
        return True

    def seal(self, table: Table, new: Values, old: Values | None = None) -> dict[str, Any]:
        """A broken seal stays broken, so that an honest change cannot hide a dishonest one."""
        if SEAL not in table.c or (old and not self.is_intact(table.name, old)):
            return dict(new)
        return {**new, SEAL: seals.row_seal(self.keys, table.name, new)}

    def enter(self, owner: str, table: str, old: Values | None, new: Values | None) -> None:
        if table in _LEDGERED:
            for sign, values in ((-1, old), (1, new)):
                if values is not None:
                    self.changes[owner][table] += sign * seals.ledger_entry(
                        self.keys, table, values
                    )

    def insert(
        self, owner: str, table: Table, rows: Sequence[Values], *, ids: bool = False
    ) -> list[dict[str, Any]]:
        """Each row gives every column that is not NULL. Returns them as stored, and with their
        `ids` if they are sealed or it is just one row."""
        stored = [self.seal(table, row) for row in rows]
        ids = ids or (SEAL in table.c and "id" in table.c)
        result = run(self.session, _inserting(table, with_ids=ids), *stored)
        if ids:
            by_seal = {row.get(SEAL): row for row in stored}
            for id_, seal in result:
                by_seal[seal]["id"] = id_
        for row in stored:
            self.enter(owner, table.name, None, row)
        return stored

    def update(
        self, owner: str, table: Table, changes: Sequence[tuple[Values, Values]]
    ) -> list[dict[str, Any]]:
        """Each pair is a whole row as it is stored now, and new values for the same columns."""
        stored, parameters = [], []
        for old, values in changes:
            stored.append(new := self.seal(table, {**old, **values}, old))
            self.enter(owner, table.name, old, new)
            which = {f"its_{name}": old[name] for name in _keys(table)}
            parameters.append({**which, **values, **({SEAL: new[SEAL]} if SEAL in new else {})})
        run(self.session, _updating(table), *parameters)
        return stored

    def post_accounts(self) -> dict[str, str]:
        """A trial's ledger is in its row. That of the accounts is a fact, with its own seal.
        Returns what the ledgers of the trials in this transaction must note."""
        if changes := self.changes.pop(INSTALLATION, None):
            which = Fact.name == ACCOUNTS_FACT
            connection = self.session.connection()
            stored = connection.scalar(select(Fact.value).where(which).with_for_update())
            if (ledger := read_accounts_ledger(self.keys, stored)) is not None:
                ledger = seals.posted(ledger, {**changes, SERIAL: 1})
                value = write_accounts_ledger(self.keys, ledger)
                connection.execute(update(Fact).where(which).values(value=value))
                return {SERIAL_SEEN: ledger[SERIAL]}
        return {}


def write_accounts_ledger(keys: Keys, ledger: Values) -> str:
    text = json.dumps(ledger, sort_keys=True)
    return f"{keys.digest(ACCOUNTS_FACT, text)} {text}"


def read_accounts_ledger(keys: Keys, stored: str | None) -> dict[str, str] | None:
    """None if it has been altered."""
    if stored == "":  # as a new database has it
        return {}
    seal, _, text = (stored or "").partition(" ")
    return json.loads(text) if seal == keys.digest(ACCOUNTS_FACT, text) else None


def _following(row: Base) -> Ledger | None:
    session, table = object_session(row), table_of(row)
    guarded = SEAL in table.c or table.name in _LEDGERED
    return session.info.get(Ledger) if session is not None and guarded else None


def _owner(connection: Connection, table: Table, values: Values) -> str:
    if table.name not in seals.OWNED_THROUGH:
        return str(values.get("trial_id", INSTALLATION))
    column, name = seals.OWNED_THROUGH[table.name]
    parent = table.metadata.tables[name]
    return str(connection.scalar(select(parent.c.trial_id).where(parent.c.id == values[column])))


def _stored(connection: Connection, row: Base) -> dict[str, Any] | None:
    """The object may have been read before the lock was taken, so its own values will not do."""
    table = table_of(row)
    which = zip(table.primary_key, inspect(row).identity or (), strict=True)
    query = select(table).where(*(key == value for key, value in which))
    found = connection.execute(query.with_for_update(key_share=True)).first()
    return found._asdict() if found else None


@event.listens_for(Base, "before_insert", propagate=True)
def _before_insert(_: object, connection: Connection, row: Any) -> None:
    if ledger := _following(row):
        for column in (table := table_of(row)).c:
            if getattr(row, column.name) is None and column.default is not None:
                setattr(row, column.name, column.default.arg)  # type: ignore[attr-defined]
        if SEAL in table.c:
            row.row_seal = ledger.seal(table, values_of(row))[SEAL]


@event.listens_for(Base, "after_insert", propagate=True)
def _after_insert(_: object, connection: Connection, row: Base) -> None:
    if ledger := _following(row):
        table, values = table_of(row), values_of(row)
        ledger.enter(_owner(connection, table, values), table.name, None, values)


@event.listens_for(Base, "before_update", propagate=True)
def _before_update(_: object, connection: Connection, row: Any) -> None:
    table, state = table_of(row), inspect(row)
    changed = [name for name in _names(table) if state.attrs[name].history.has_changes()]
    if changed and (ledger := _following(row)) and (old := _stored(connection, row)):
        new = ledger.seal(table, old | {name: getattr(row, name) for name in changed}, old)
        for name in old.keys() - changed:
            set_committed_value(row, name, old[name])
        if SEAL in new:
            row.row_seal = new[SEAL]
        ledger.enter(_owner(connection, table, old), table.name, old, new)


@event.listens_for(Base, "before_delete", propagate=True)
def _before_delete(_: object, connection: Connection, row: Base) -> None:
    if (ledger := _following(row)) and (old := _stored(connection, row)):
        table = table_of(row)
        ledger.enter(_owner(connection, table, old), table.name, old, None)

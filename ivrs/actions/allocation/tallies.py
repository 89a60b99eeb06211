"""The engine's running tally, of which only the rows that one subject touches are loaded."""

import json
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from sqlalchemy import bindparam, select

import engine
from ivrs.actions.core.gateway import Work, altered
from ivrs.actions.setup.randomisations import Scope, next_place
from ivrs.protocol import Protocol
from ivrs.store.allocations import TallyRow
from ivrs.store.ledger import table_of
from notifications.statements import run

_ROWS = table_of(TallyRow)
_SCOPE = ("trial_id", "randomisation", "period", "available")
_SOME = select(_ROWS).where(
    *(_ROWS.c[name] == bindparam(name) for name in _SCOPE),
    _ROWS.c.key.in_(bindparam("keys", expanding=True)),
)


def tally_for(
    work: Work,
    protocol: Protocol,
    *levels: engine.Levels,
    scope: Scope | None = None,
    design: engine.Design | None = None,
) -> AbstractContextManager[engine.Tally]:
    """The rows for these levels, by default in the scope of the next allocation.

    Changes to them are saved on leaving.
    """
    keys = [key for each in levels for key in engine.tally_keys(design or protocol.design, each)]
    return rows_for(work, scope or next_place(work, protocol).scope, keys)


@contextmanager
def rows_for(work: Work, scope: Scope, keys: list[str]) -> Iterator[engine.Tally]:
    work.lock(scope.trial)
    values = (scope.trial, scope.randomisation, scope.period, json.dumps(scope.available))
    columns = dict(zip(_SCOPE, values, strict=True))
    rows = run(work.session, _SOME, {**columns, "keys": tuple(keys)}) if keys else []
    stored = {row.key: row._asdict() for row in rows}
    if not all(work.ledger.is_intact(_ROWS.name, row) for row in stored.values()):
        raise altered(_ROWS.name)
    tally = {key: list(row["counts"]) for key, row in stored.items()}
    yield tally
    if new := [{**columns, "key": k, "counts": tally[k]} for k in tally if k not in stored]:
        work.ledger.insert(scope.trial, _ROWS, new)
    changed = [
        (row, {"counts": tally[k]}) for k, row in stored.items() if row["counts"] != tally[k]
    ]
    if changed:
        work.ledger.update(scope.trial, _ROWS, changed)


def all_tallies(work: Work, trial_id: str) -> dict[Scope, engine.Tally]:
    tallies: dict[Scope, engine.Tally] = {}
    for row in work.session.execute(select(_ROWS).where(_ROWS.c.trial_id == trial_id)):
        scope = Scope(trial_id, row.randomisation, row.period, tuple(json.loads(row.available)))
        tallies.setdefault(scope, {})[row.key] = row.counts
    return tallies

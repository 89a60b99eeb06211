"""The engine's running tally, of which only the rows that one subject touches are loaded."""

from collections.abc import Iterator
from contextlib import contextmanager

from sqlalchemy import bindparam, insert, select, update

import engine
from ivrs.actions.gateway import Work
from ivrs.protocol import Protocol
from ivrs.store.subjects import TallyRow

_ROWS = TallyRow.metadata.tables[TallyRow.__tablename__]
_ALL = select(_ROWS.c.key, _ROWS.c.counts).where(_ROWS.c.trial_id == bindparam("trial"))
_SOME = _ALL.where(_ROWS.c.key.in_(bindparam("keys", expanding=True)))
_INSERT = insert(_ROWS)
_UPDATE = update(_ROWS).where(
    _ROWS.c.trial_id == bindparam("trial"), _ROWS.c.key == bindparam("name")
)


@contextmanager
def tally_for(work: Work, protocol: Protocol, *levels: engine.Levels) -> Iterator[engine.Tally]:
    """The rows for these levels. Changes to them are saved on leaving."""
    work.lock(protocol.id)
    connection = work.session.connection()
    keys = [key for each in levels for key in engine.tally_keys(protocol.design, each)]
    stored = dict(connection.execute(_SOME, {"trial": protocol.id, "keys": keys}).all())
    tally = {key: list(counts) for key, counts in stored.items()}
    yield tally
    if new := [key for key in tally if key not in stored]:
        rows = [{"trial_id": protocol.id, "key": key, "counts": tally[key]} for key in new]
        connection.execute(_INSERT, rows)
    if changed := [key for key in stored if stored[key] != tally[key]]:
        rows = [{"trial": protocol.id, "name": key, "counts": tally[key]} for key in changed]
        connection.execute(_UPDATE, rows)


def whole_tally(work: Work, trial_id: str) -> engine.Tally:
    return dict(work.session.execute(_ALL, {"trial": trial_id}).all())

"""The open installation, and the unit of work in which every action runs."""

import logging
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import UTC, datetime

from sqlalchemy import bindparam, event, inspect, select
from sqlalchemy.orm import Session
from sqlalchemy.orm.attributes import set_committed_value

from ivrs.errors import Altered, Conflict, NotFound, Refusal
from ivrs.protocol import Protocol, parse_protocol
from ivrs.protocol.catalogue import refusal
from ivrs.protocol.lines import lines_to, numbers_for
from ivrs.settings import Settings
from ivrs.store import schema, scratch, seals
from ivrs.store.base import Base, attach
from ivrs.store.keys import Keys
from ivrs.store.ledger import Ledger, table_of, values_of
from ivrs.store.people import Person
from ivrs.store.trials import DEFAULT_CARRIER, Line, Trial, TrialVersion
from notifications import lines, outbox
from notifications.queue import Waker
from notifications.statements import run

# "No key update" lets calls, which only refer to the trial, go on beside an allocation.
_LOCK = (
    select(Trial)
    .where(Trial.id == bindparam("id"))
    .with_for_update(key_share=True)
    .execution_options(populate_existing=True)
)
_LOCK_UNREAD = _LOCK.with_only_columns(Trial.id)

log = logging.getLogger(__name__)


def _now() -> datetime:
    return datetime.now(UTC)


class Gateway:
    """One for each process. It holds connections, and what saves reading something again."""

    def __init__(self, settings: Settings, clock: Callable[[], datetime] = _now) -> None:
        self.settings, self.clock = settings, clock
        self.database, self.keys = schema.open_checked(settings)
        self.waker = Waker(settings.queue_url, settings.redis_accept_self_signed)
        self.protocols: dict[tuple[str, int], Protocol] = {}
        self.resupplied: dict[str, object] = {}  # each trial's state at the last look

    @contextmanager
    def read(self) -> Iterator["Work"]:
        """One snapshot of the database."""
        with self.database.session(write=False) as session:
            yield Work(self, session, self.clock())

    @contextmanager
    def write(self, *, dry_run: bool = False) -> Iterator["Work"]:
        """One transaction, committed on leaving. Only then are the workers woken.

        A refusal undoes all of it. What the action asked to have on record is written either way.
        A `dry_run` takes the same locks, so a preview uses `rehearse` instead.
        """
        refusal = None
        with self.database.session(write=True) as session:
            work = Work(self, session, self.clock(), dry_run=dry_run)
            try:
                with work.attempt(first=True):
                    yield work
            except Refusal as refused:
                refusal = refused
            work.commit()
        if refusal is not None:
            raise refusal

    @contextmanager
    def rehearse(self, trial_id: str, without: Collection[type[Base]] = ()) -> Iterator["Work"]:
        """Try actions on a private copy of the trial, which locks nothing and is thrown away.

        The copy has no logs, list or kit events, and no rows of the kinds in `without`.
        """
        with scratch.empty() as connection:
            with self.read() as work:
                left_out = {kind.__tablename__ for kind in without}
                scratch.copy(work.session.connection(), connection, trial_id, left_out)
            with Session(connection, expire_on_commit=False) as session:
                yield Work(self, session, self.clock(), dry_run=True)
                session.flush()

    @contextmanager
    def transact(self) -> Iterator[Session]:
        """A bare transaction, for the outbox's worker."""
        with self.database.session(write=True) as session, session.begin():
            session.info.update({outbox.Cipher: self.keys, lines.Directory: self.lines_to})
            yield session

    def protocol(self, session: Session, trial_id: str, version: int) -> Protocol:
        key = (trial_id, version)
        if key not in self.protocols:
            row = session.get(TrialVersion, key)
            if row is None or row.seal != version_seal(self.keys, row):
                raise Conflict(
                    f"Version {version} of the trial file has been altered or removed in the "
                    "database. Restore from a backup."
                )
            self.protocols[key] = parse_protocol(row.text)
        return self.protocols[key]

    def lines_to(self, session: Session, message: outbox.Message) -> list[lines.Line]:
        """The outbox's directory. It asks at each try, so a waiting text follows an amendment.
        A sender that was never a line of the trial is some program's own choice, and stands."""
        trial, sender = message.topic, message.sender
        version = session.scalar(select(Trial.version).filter_by(id=trial)) or 0
        try:
            if sender and not self._had_line(session, trial, version, sender):
                carrier = session.scalar(select(Line.carrier).filter_by(number=sender))
                return [lines.Line(sender, carrier or DEFAULT_CARRIER)]
            if not version:
                return []
            found = lines_to(self.protocol(session, trial, version), message.address)
        except Refusal:  # the alarm about an altered trial file must still go
            stored = session.scalars(select(Line).filter_by(trial_id=trial).order_by(Line.number))
            return [lines.Line(line.number, line.carrier) for line in stored]
        return [lines.Line(line.number, line.carrier, line.messaging_service) for line in found]

    def _had_line(self, session: Session, trial_id: str, version: int, number: str) -> bool:
        protocols = (self.protocol(session, trial_id, each) for each in range(version, 0, -1))
        return any(number in numbers_for(protocol) for protocol in protocols)

    def close(self) -> None:
        self.waker.close()
        self.database.close()


@dataclass
class Work:
    gateway: Gateway
    session: Session
    now: datetime
    tickets: list[outbox.Ticket] = field(default_factory=list)
    recorded: Refusal | None = None  # the latest refusal that leaves a record
    _trials: dict[str, Trial] = field(default_factory=dict)
    _locked: set[str] = field(default_factory=set)
    dry_run: bool = False
    masks_numbers: bool = False  # in the audit trail's targets, since the one given was a PIN
    _kept: Refusal | None = None
    _records: list[Callable[[], object]] = field(default_factory=list)
    # The people who have been read since their trial was locked, and the actors found in order.
    current: dict[int, Person] = field(default_factory=dict)
    admitted: list[object] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.ledger = self.session.info.get(Ledger) or Ledger(self.session, self.keys)
        self.session.info.update({Work: self, outbox.Cipher: self.keys})
        self.session.info[lines.Directory] = self.gateway.lines_to

    @property
    def keys(self) -> Keys:
        return self.gateway.keys

    def trial(self, trial_id: str) -> Trial:
        if trial_id in self._locked:
            return self.lock(trial_id)
        if trial_id not in self._trials:
            found = self.session.get(Trial, trial_id) if trial_id.isprintable() else None
            self._trials[trial_id] = found or self._no_trial(trial_id)
        return self._trials[trial_id]

    def hold(self, trial: Trial) -> None:
        """Keep a trial that came with another query, so that it is not read again."""
        self._trials[trial.id] = trial

    def lock(self, trial_id: str) -> Trial:
        """Wait for the trial's turn. Read what you mean to change after this, not before."""
        if trial_id not in self._locked or trial_id not in self._trials:
            found = self.session.scalar(_LOCK, {"id": trial_id})
            self._trials[trial_id] = found or self._no_trial(trial_id)
            self._note_lock(trial_id)
        return self._trials[trial_id]

    def lock_unread(self, trial_id: str) -> None:
        """As `lock`, where the trial is about to come with another query."""
        if trial_id not in self._locked:
            run(self.session, _LOCK_UNREAD, {"id": trial_id})
            self._trials.pop(trial_id, None)
            self._note_lock(trial_id)

    def _note_lock(self, trial_id: str) -> None:
        if trial_id not in self._locked:
            self._locked.add(trial_id)
            self.now = self.gateway.clock()  # so that times follow the order of the history

    def _no_trial(self, trial_id: str) -> Trial:
        raise NotFound(f'There is no trial "{trial_id}". `ivrs trial list` names the trials.')

    def protocol(self, trial_id: str, version: int | None = None) -> Protocol:
        """A version of the trial file, by default the current one."""
        return self.gateway.protocol(
            self.session, trial_id, version or self.trial(trial_id).version
        )

    def is_locked(self, trial_id: str) -> bool:
        return trial_id in self._locked

    def insert(self, trial_id: str, row: Base) -> None:
        """Store a new row now, and give it its id. This takes a third of the time of a flush."""
        table = table_of(row)
        values = {name: value for name, value in vars(row).items() if name in table.c}
        vars(row).update(self.ledger.insert(trial_id, table, [values], ids=True)[0])
        attach(self.session, row, dict.fromkeys(table.c.keys()) | vars(row))

    def delete(self, kind: type[Base], **which: object) -> int:
        """Row by row, so that the ledger follows. Returns how many there were."""
        rows = self.session.scalars(select(kind).filter_by(**which)).all()
        for row in rows:
            self.session.delete(row)
        self.session.flush()
        return len(rows)

    def is_intact(self, row: Base) -> bool:
        if inspect(row).modified:
            self.session.flush()
        return self.ledger.is_intact(row.__tablename__, values_of(row))

    def require_intact(self, *rows: Base) -> None:
        """Call this before acting on what sealed rows say."""
        for row in rows:
            if not self.is_intact(row):
                raise altered(row.__tablename__)

    def send(self, drafts: Iterable[outbox.Draft]) -> list[outbox.Ticket]:
        """Queue messages. They exist if, and only if, this transaction commits."""
        drafts = list(drafts)
        tickets = outbox.add(self.session, drafts, self.keys, self.now)
        for draft, ticket in zip(drafts, tickets, strict=True):
            self.ledger.enter(draft.topic, seals.MESSAGES, None, {"id": ticket.id})
        self.tickets += tickets
        return tickets

    @contextmanager
    def attempt(self, *, first: bool = False) -> Iterator[None]:
        """A refusal undoes what the block wrote, and the transaction can go on.

        If the block is the `first` thing to write or lock anything, that takes no savepoint.
        """
        sent = len(self.tickets)
        if not first:
            self.post()
        savepoint = None if first else self.session.begin_nested()
        try:
            yield
        except Refusal as refusal:
            if refusal is self._kept:
                raise
            if savepoint is None:
                self.session.expunge_all()  # so that what was read can still be looked at
            (savepoint or self.session).rollback()
            del self.tickets[sent:]
            self._trials, self._locked, self.current = {}, set(), {}
            self.admitted.clear()
            self.ledger.changes.clear()
            raise
        if savepoint is not None:
            savepoint.commit()

    def on_record(self, refusal: Refusal, record: Callable[[], object]) -> Refusal:
        """Raise the result, and `record` writes what must be known of the attempt: an audit entry,
        a count of failures or an alert. It runs just before the commit, once the rest is undone."""
        self.recorded = refusal
        self._records.append(record)
        return refusal

    def commit(self) -> None:
        """This lets go of every lock. In a dry run it only checks that the writes would go in."""
        while self._records:
            self._records.pop(0)()
        if self.dry_run:
            self.session.flush()
            return
        self.session.commit()
        self._locked, self.current, self.admitted = set(), {}, []
        self.gateway.waker.wake(self.tickets)
        self.tickets = []

    def post(self) -> None:
        """Bring the ledgers up to date. Every commit does this first."""
        session, changes = self.session, self.ledger.changes
        if session.new or session.deleted or any(type(row) is not Trial for row in session.dirty):
            session.flush()
        owners = sorted(changes.keys() - {seals.INSTALLATION} | self._locked)
        trials = [
            self.lock(t) for t in owners if t in self._locked or session.get(Trial, t) is not None
        ]
        noted = self.ledger.post_accounts()
        for trial in trials:
            self._save(trial, changes.pop(trial.id, {}), noted)
        changes.clear()

    def _save(self, trial: Trial, changes: Mapping[str, int], noted: Mapping[str, str]) -> None:
        """Nearly every transaction changes the trial's row, and this is quicker than a flush."""
        before = dict(inspect(trial).committed_state)
        if before or changes or noted:
            now = values_of(trial)
            values = {name: now[name] for name in before}
            values["ledger"] = seals.posted({**trial.ledger, **noted}, changes)
            [stored] = self.ledger.update(trial.id, table_of(trial), [(now | before, values)])
            stored = {n: v for n, v in vars(trial).items() if not n.startswith("_")} | stored
            self.session.expire(trial)  # or the commit would look it over for changes again
            for name, value in stored.items():
                set_committed_value(trial, name, value)

    def keeping(self, refusal: Refusal) -> Refusal:
        """For programs: raise the result, and nothing is undone. Actions use `on_record`."""
        self.recorded = self._kept = refusal
        return refusal


@event.listens_for(Session, "before_commit")
def _post(session: Session) -> None:
    if work := session.info.get(Work):
        work.post()


def altered(what: str) -> Refusal:
    log.error("A row of %s has been altered without the key. Run `ivrs verify`.", what)
    return refusal(Altered, "altered")


def version_seal(keys: Keys, row: TrialVersion) -> str:
    return keys.digest("version", row.trial_id, row.number, row.text, row.reason)

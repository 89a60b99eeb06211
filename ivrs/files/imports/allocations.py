"""Importing a running trial's allocations so far, so that minimisation carries on from them."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

from sqlalchemy import select

from engine.parts import Stratified
from ivrs.actions.allocation.amend import mark_in_error
from ivrs.actions.allocation.enrolment import place_of
from ivrs.actions.allocation.manual import record_manual
from ivrs.actions.core.access import Actor, Can
from ivrs.actions.core.bulk import Changes, seen_before
from ivrs.actions.core.gateway import Gateway, Work
from ivrs.actions.core.slices import changed_meanwhile, cut, write_slices
from ivrs.actions.patients.subjects import decrypted, existing, folded
from ivrs.actions.setup import partial_history
from ivrs.actions.setup.sites import all_sites
from ivrs.actions.setup.trials import require_unclosed
from ivrs.actions.supply.needs import dispensings_of
from ivrs.errors import Conflict, Denied, Refusal
from ivrs.files import cells, dates
from ivrs.files.imports.columns import (
    KIT_HEADINGS,
    SITE_HEADINGS,
    arm_column,
    number_parser,
    option_parser,
    site_parser,
)
from ivrs.files.imports.procedure import Options, Report, check_zeros, listed, report, scan, settle
from ivrs.files.table import Column, Row, Table
from ivrs.protocol import Protocol, measures
from ivrs.protocol.answers import read_all
from ivrs.protocol.questions import Question
from ivrs.store.sites import Site
from ivrs.store.subjects import Subject

MOST_WARNINGS = 50
REASON = "Imported with the trial's earlier allocations"
ALLOCATIONS_IN_A_SLICE = 100

_NUMBER, _REFERENCE = "randomisation number", "API reference"
_SUBJECT_HEADINGS = ("subject id", "subject number", "participant id", "record_id", "identifier")
_TIME_HEADINGS = tuple(
    heading.replace("#", letter)
    for heading in ("randomi#ed at", "date randomi#ed", "randomi#ation date", "randomi#ed on")
    for letter in "sz"
)


@dataclass(frozen=True)
class _Change:
    """A row that adds a subject, or else marks a known one as an error."""

    row: Row
    at: datetime
    new: bool
    warnings: tuple[str, ...] = field(default=(), compare=False)


def _question_column(question: Question, optional: bool) -> Column:
    def guard(parse: cells.Parser) -> cells.Parser:
        def guarded(cell: str) -> str:
            if cell.startswith("aes:"):
                raise cells.BadCell("is encrypted. Export it again with --decrypt")
            return cells.text(cell) if measures.is_level(question, cell) else parse(cell)

        return guarded

    parsers = {"number": number_parser(question), "date": dates.day}
    parse = option_parser(question) if question.options else parsers.get(question.type, cells.text)
    return Column(
        question.name,
        cells.wrapped(parse, guard),
        optional=optional,
        secret=question.encrypt,
        fallbacks=(f"factor_{question.name}", question.title()),
    )


def _columns(protocol: Protocol, sites: Sequence[Site], recovering: bool = False) -> list[Column]:
    optional = protocol.inessential(screened=True)
    subject = ("patient id", "patient", "participant", "id")
    return [
        Column("subject", cells.identifier, _SUBJECT_HEADINGS, fallbacks=subject),
        Column("site", site_parser(site.identifier for site in sites), SITE_HEADINGS),
        Column("randomised_at", dates.moment, _TIME_HEADINGS, fallbacks=("date", "randomised")),
        arm_column(protocol, optional=protocol.uses_kits),
        *[Column("kit", cells.identifier, KIT_HEADINGS, optional=True)] * protocol.uses_kits,
        Column("in_error", cells.yes_no, ("randomised in error",), optional=True),
        *(_question_column(q, q.name in optional or bool(q.only_if)) for q in protocol.questions),
        *(_lost_columns(protocol) if recovering else ()),
    ]


def _lost_columns(protocol: Protocol) -> list[Column]:
    """What the gateway gave before a restore. The space keeps a name apart from any question's."""
    names = {question.name for question in protocol.questions}
    number, reference = ([name] * (name not in names) for name in ("number", "reference"))
    return [
        Column(_NUMBER, cells.whole_number, (*number, "randomization number"), optional=True),
        *[Column(_REFERENCE, cells.identifier, tuple(reference), optional=True)]
        * bool(protocol.subject.numbering),
    ]


def import_allocations(gateway: Gateway, actor: Actor, data: bytes, options: Options) -> Report:
    """Record each row as a manual allocation, in order of time. Nobody is notified."""
    if not actor.can(Can.DESIGN):
        actor.require(Can.RECORD)
    if options.dry_run:
        actor = replace(actor, confirmed=True)
    actor.require_present()
    with gateway.read() as work:
        require_unclosed(work, actor.trial)
        protocol, sites = work.protocol(actor.trial), all_sites(work, actor.trial)
        recovering = work.trial(actor.trial).recovery is not None
    table = scan(data, _columns(protocol, sites, recovering), options)
    # Otherwise a blinded person could learn an arm by seeing which guess is accepted.
    actor.require(Can.DESIGN if protocol.blinded and "arm" in table.columns else Can.RECORD)
    actor = replace(actor, channel="import")
    with gateway.rehearse(actor.trial) as work:
        version = work.lock(actor.trial).version
        known = work.session.scalars(select(Subject.identifier).filter_by(trial_id=actor.trial))
        check_zeros(table, "subject", set(known))
        due = _record_all(work, actor, table, sites)
        table.check()
    added = sum(change.new for change in due)
    changes = Changes(added, len(due) - added, len(table.rows) - len(due))
    odd = defaultdict(list)
    for change in due:
        for warning in change.warnings:
            odd[warning].append(change.row.number)
    changes.warnings += [f"{listed(rows).capitalize()}: {text}" for text, rows in odd.items()][
        :MOST_WARNINGS
    ]
    basis = settle(gateway, table, options, version, [(c.row.number, c.new) for c in due])
    file = gateway.keys.digest("subjects", sorted(folded(r["subject"]) for r in table.rows))[:16]
    if not options.dry_run:
        _store(gateway, actor, due, file, version, options)
    with gateway.read() as work:
        if (begun := partial_history.unfinished(work, actor.trial)) and begun.file != file:
            changes.warnings.append(
                "An import of other subjects is unfinished, so nobody can be randomised or given "
                "a kit. Import that file again, or switch randomisation on if nothing is missing."
            )
    if isinstance(protocol.design.method, Stratified) and changes.added:
        changes.warnings.append(
            "Imported allocations use up no place in a block, a list or an urn: the next subject "
            "of each stratum takes the first place that this gateway has not given."
        )
    hidden = {question.name for question in protocol.questions if question.encrypt}
    return report(table, changes, hidden | ({"arm"} if protocol.blinded else set()), basis)


def _store(
    gateway: Gateway,
    actor: Actor,
    due: Sequence[_Change],
    file: str,
    version: int,
    options: Options,
) -> None:
    slices = cut(due, ALLOCATIONS_IN_A_SLICE) or [due]

    def write(work: Work, some: Sequence[_Change]) -> None:
        if len(slices) > 1:
            partial_history.begin(work, actor, file)
        for change in some:
            try:
                if _record(work, actor, change.row, change.at) != change:
                    raise changed_meanwhile()
            except Denied:
                raise
            except Refusal as refused:
                raise Conflict(f"Row {change.row.number}: {refused}") from None
        if some is slices[-1]:
            partial_history.finish(work, actor, file)

    remedy = (
        "Nobody can be randomised or given a kit until the rest is. "
        "Import the same file again to finish."
    )
    write_slices(
        gateway, actor, slices, write, version=version, progress=options.progress, remedy=remedy
    )


def _when(written: str, zone: str) -> datetime:
    """A bare date is the site's. A time is UTC unless it, or its heading, says otherwise."""
    at = datetime.fromisoformat(written.removesuffix(dates.LOCAL))
    local = "T" not in written or written.endswith(dates.LOCAL)
    return at.replace(tzinfo=at.tzinfo or (ZoneInfo(zone) if local else UTC))


def _record_all(work: Work, actor: Actor, table: Table, sites: Sequence[Site]) -> list[_Change]:
    zones = {site.identifier: site.timezone for site in sites}
    timed = [(_when(r["randomised_at"], zones.get(r["site"], "UTC")), r) for r in table.rows]
    changes, seen = [], set[str]()
    for at, row in sorted(timed, key=lambda pair: (pair[0], int(pair[1][_NUMBER] or 0))):
        try:
            if seen_before(seen, folded(row["subject"])):
                raise Refusal(f'Subject "{row["subject"]}" is given twice. Remove one.')
            if row["site"] not in zones:
                raise Refusal(f'There is no site "{row["site"]}". Mind any leading zeros.')
            if change := _record(work, actor, row, at):
                changes.append(change)
        except Denied:
            raise
        except Refusal as refused:
            name = "randomised_at" if refused.field == "at" else refused.field
            table.fault(row.number, f"{name}: {refused}" if name else str(refused))
    return changes


def _record(work: Work, actor: Actor, row: Row, at: datetime) -> _Change | None:
    protocol = work.protocol(actor.trial)
    answers = {question.name: row[question.name] for question in protocol.questions}
    known = existing(work, actor.trial, row["subject"])
    warnings: tuple[str, ...] = ()
    if known is None:
        first, *more = row["kit"].split() or [""]
        warnings = record_manual(
            work,
            actor,
            site=row["site"],
            subject=row["subject"],
            answers=answers,
            at=at,
            reason=REASON,
            arm=row["arm"] or None,
            kit=first,
            more_kits=more,
            number=int(row[_NUMBER]) if row[_NUMBER] else None,
            reference=row[_REFERENCE],
            notify=False,
        ).warnings
    elif differences := _differences(work, known, row, at, answers):
        raise Refusal(
            f"Subject {known.identifier} is randomised already, with another "
            f"{', '.join(differences)}. An import never changes a subject."
        )
    marking = row["in_error"] == "yes" and not (known and known.in_error)
    if marking:
        mark_in_error(work, actor, row["subject"], REASON, imported=True)
    return _Change(row, at, known is None, warnings) if known is None or marking else None


def _differences(
    work: Work, subject: Subject, row: Row, at: datetime, answers: dict[str, str]
) -> list[str]:
    """Answers may match those first given or, after a correction, those held now."""
    protocol = work.protocol(subject.trial_id)
    kits = [dispensing.kit.code for dispensing in dispensings_of(work, subject)]
    same = {
        "site": row["site"] in (subject.site.identifier, subject.main.site.identifier),
        "date": subject.main.site.local(at).date() in (subject.on_day, subject.main.day),
        "arm": row["arm"] in ("", subject.main.arm),
        "kit": all(code in kits for code in row["kit"].upper().split()),
    }
    held = [decrypted(work.keys, protocol, a) for a in (subject.main.answers, subject.answers)]
    site = subject.main.site
    moment = site.local(subject.main.randomised_at)
    moment = moment if moment.date() == subject.main.day else subject.main.moment
    for name, answer in read_all(
        protocol, answers, moment, frozenset(answers), place_of(site)
    ).items():
        same[name] = any(answer == each.get(name) for each in held)
    return [name for name, agrees in same.items() if not agrees]

"""The steps that every import takes: read the file, check its sound rows, and report."""

import hashlib
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

from ivrs.actions.core.access import Actor
from ivrs.actions.core.bulk import Changes
from ivrs.actions.core.gateway import Gateway
from ivrs.actions.core.slices import Progress
from ivrs.errors import BadRows, Conflict, Refusal
from ivrs.files import cells
from ivrs.files.table import Column, Table, scan_table
from ivrs.files.table import listed as listed
from ivrs.store.allocations import Allocation
from ivrs.store.kits import Dispensing, Kit
from ivrs.store.randomisations import MAIN
from ivrs.store.subjects import Subject

PREVIEW_ROWS = 20
REMEDY = 'If one of them is it, say so: --column "{name}=HEADING".'

_Outcome = TypeVar("_Outcome")


@dataclass(frozen=True)
class Options:
    """How to read what the file itself leaves open."""

    dry_run: bool = False
    date_order: cells.DateOrder | None = None
    headings: Mapping[str, str] = field(default_factory=dict)  # {"arm": "rand_group"}
    codes: Mapping[str, Mapping[str, str]] = field(default_factory=dict)  # {"sex": {"0": "Male"}}
    append: bool = False  # for a list: every row is new, even if the same rows came before
    previewed: str = ""  # the `basis` of a preview: if it no longer holds, nothing is stored
    progress: Progress | None = None
    # Hears of new PINs as soon as they are stored, in case the import goes no further.
    on_pins: "Callable[[list[NewPin]], None] | None" = None
    randomisation: str = MAIN  # that a list is for
    unusual: bool = False  # for a list: its order and its ratio are meant, however unlikely


@dataclass(frozen=True)
class NewPin:
    number: str
    name: str
    pin: str = field(repr=False)


@dataclass(frozen=True)
class Report:
    """What an import did or, in a dry run, would do.

    `preview` has the first rows as they were understood, under `columns`, without PINs or
    encrypted answers. `pins` were generated: they exist nowhere else, so show them once.
    `basis` is a keyed digest of the file as it was read, and of what it was checked against.
    """

    added: int
    updated: int
    unchanged: int
    warnings: list[str]
    columns: list[str]
    preview: list[list[str]]
    pins: list[NewPin] = field(default_factory=list)
    basis: str = ""

    @property
    def summary(self) -> str:
        return f"{self.added:,} added, {self.updated:,} updated, {self.unchanged:,} unchanged"


Importer = Callable[[Gateway, Actor, bytes, Options], Report]


# What a rehearsal of sites or people can do without.
CLINICAL = (Subject, Allocation, Kit, Dispensing)


def scan(
    data: bytes,
    columns: Sequence[Column],
    options: Options,
    *,
    margin: bool = False,
    split_by: Sequence[str] = (),
) -> Table:
    names = [column.name for column in columns]
    for name in sorted({*options.headings, *options.codes} - set(names)):
        raise Refusal(f'This import has no column "{name}". It has {", ".join(names)}.')
    columns = [_as_told(column, options) for column in columns]
    return scan_table(
        data,
        columns,
        date_order=options.date_order,
        margin=margin,
        split_by=split_by,
        remedy=REMEDY,
    )


def _as_told(column: Column, options: Options) -> Column:
    if heading := options.headings.get(column.name):
        column = replace(column, heading=heading)
    if codes := options.codes.get(column.name):
        column = replace(column, parse=cells.wrapped(column.parse, partial(_decoding, codes)))
    return column


def _decoding(codes: Mapping[str, str], parse: cells.Parser) -> cells.Parser:
    return lambda cell: parse(codes.get(cell, cell))


def apply(table: Table, action: Callable[[], _Outcome]) -> _Outcome:
    """Run an action on one item for each of the table's rows.

    It runs even if other rows were unreadable, so that its own objections are listed with them.
    """
    try:
        outcome = action()
    except BadRows as bad:
        for index, message in bad.rows:
            table.fault(table.rows[index].number, message)
        table.check()
        raise
    table.check()
    return outcome


def settle(gateway: Gateway, table: Table, options: Options, *against: object) -> str:
    """The import's basis. It refuses one that differs from its preview's."""
    read = hashlib.sha256(repr(table.columns).encode())
    for row in table.rows:
        read.update(repr(list(row.values.values())).encode())
    basis = gateway.keys.digest("import", read.hexdigest(), against)[:32]
    if options.previewed not in ("", basis):
        raise Conflict(
            "The trial has changed since the preview, so nothing was stored. "
            "Choose the file again, and read the new preview."
        )
    return basis


def check_zeros(table: Table, column: str, known: Collection[str]) -> None:
    """Excel turns 01 into 1, which would come in as a second site, person, kit or subject."""
    given = {row[column] for row in table.rows}
    padded = {name.lstrip("0"): name for name in known if name.isdigit() and name not in given}
    for row in table.rows:
        name = row[column]
        if name.isdigit() and name not in known and (other := padded.get(name.lstrip("0"))):
            table.fault(
                row.number,
                f'{column} "{name}" differs from the stored "{other}" only in leading zeros, '
                f"which Excel drops. {cells.AS_TEXT}",
            )


def report(table: Table, changes: Changes, hidden: Collection[str] = (), basis: str = "") -> Report:
    warnings = [*changes.warnings, *table.warnings]
    if table.ignored:
        warnings.append(f"These columns were not used: {', '.join(table.ignored)}.")
    shown = [name for name in table.columns if name not in hidden]
    preview = [[row[name] for name in shown] for row in table.rows[:PREVIEW_ROWS]]
    counts = changes.added, changes.updated, changes.unchanged
    return Report(*counts, warnings, shown, preview, basis=basis)

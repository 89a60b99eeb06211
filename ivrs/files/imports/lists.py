"""Importing a prepared list, which may be a REDCap allocation table."""

import math
from collections.abc import Sequence
from functools import partial

from ivrs.actions.allocation.lists import (
    ListRow,
    allowed_levels,
    check_list,
    extend_in_slices,
    listed_part,
)
from ivrs.actions.core.access import Actor, Can
from ivrs.actions.core.gateway import Gateway
from ivrs.files import cells, places
from ivrs.files.imports import list_checks
from ivrs.files.imports.columns import SITE_HEADINGS, arm_column, coded, option_parser
from ivrs.files.imports.list_checks import BLOCK, SEQUENCE
from ivrs.files.imports.procedure import Options, Report, apply, report, scan, settle
from ivrs.files.table import Column
from ivrs.protocol import Protocol
from ivrs.protocol.definition import NOT_ASKED


def _or_not_asked(parse: cells.Parser, cell: str) -> str:
    return NOT_ASKED if cell.casefold() == NOT_ASKED.casefold() else parse(cell)


def _factor_column(protocol: Protocol, name: str, levels: Sequence[str]) -> Column:
    parse: cells.Parser = places.country
    factor = protocol.factor(name)
    if name == "site" or (factor and factor.cuts):
        top = [level for level in levels if level.endswith("+")]
        spellings = [(f"{sign}{level[:-1]}", level) for level in top for sign in (">=", "≥")]
        parse = coded(name, cells.one_of(levels, spellings))
    elif question := protocol.in_view.get(name):
        parse = option_parser(question)
        if question.only_if:
            parse = partial(_or_not_asked, parse)
    elif name != "country":  # an earlier randomisation
        parse = coded(name, cells.one_of(levels))
    synonyms = SITE_HEADINGS if name == "site" else ()
    return Column(name, parse, synonyms, fallbacks=(f"factor_{name}",))


def import_list(gateway: Gateway, actor: Actor, data: bytes, options: Options) -> Report:
    """Store a list, or extend the stored one. Each stratum is used in the file's order."""
    actor.require(Can.DESIGN)
    with gateway.read() as work:
        protocol = listed_part(work, actor.trial, options.randomisation)
        allowed = allowed_levels(work, protocol)
    columns = [_factor_column(protocol, name, levels) for name, levels in allowed.items()]
    columns += [arm_column(protocol), SEQUENCE, BLOCK]
    table = scan(data, columns, options, margin=True, split_by=list(allowed))
    ratios = {} if protocol.ratios else {arm.name: arm.ratio for arm in protocol.design.arms}
    if not (table.faults or options.unusual):
        for number, fault in list_checks.faults(table.rows, list(allowed), ratios):
            table.fault(number, f"{fault}, or give --unusual if it is meant to be so")
        table.warnings += list_checks.warnings(table.rows, ratios)
    rows = [ListRow({name: row[name] for name in allowed}, row["arm"]) for row in table.rows]
    with gateway.read() as work:
        extension = apply(
            table,
            lambda: check_list(
                work, actor, rows, append=options.append, randomisation=options.randomisation
            ),
        )
    changes = extension.changes
    against = extension.version, extension.last_part, changes.added, options.randomisation
    basis = settle(gateway, table, options, *against)
    if not options.dry_run:
        extend_in_slices(gateway, actor, extension, options.progress)
    if extension.stored and changes.added:
        changes.warnings.append("The new rows follow the stored list, and replace none of it.")
    possible = math.prod(map(len, allowed.values()))
    if empty := possible - extension.strata:
        changes.warnings.append(
            f"{empty:,} of the {possible:,} strata have no list, so nobody in them can be "
            "randomised."
        )
    # Anyone who saw the next arms could choose whom to enrol.
    return report(table, changes, {"arm", SEQUENCE.name, BLOCK.name}, basis)

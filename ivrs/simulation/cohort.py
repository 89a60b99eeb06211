"""Subjects resampled from a real cohort, and a prepared list to allocate them from."""

from collections import defaultdict
from datetime import date
from decimal import Decimal
from functools import cache, partial

from engine.simulation import Profiles
from ivrs.errors import Refusal
from ivrs.files import cells, dates
from ivrs.files.imports.columns import number_parser
from ivrs.files.table import Column, read_table
from ivrs.protocol import Protocol, Question, measures
from ivrs.protocol.answers import BadAnswer, read_typed
from ivrs.protocol.definition import NOT_ASKED
from ivrs.simulation.asked import Asked, Item, is_elapsed
from ivrs.simulation.sources import Places, Source, level_of, needs_country


def read_cohort(data: bytes, name: str, protocol: Protocol, today: date) -> Source:
    """A table with a column for each factor's question, and perhaps `site` and `country`."""
    questions = [question.name for question in protocol.factor_questions]
    columns = [
        Column(question.name, _answers(protocol, question, today), blank=True)
        for question in protocol.factor_questions
    ]
    places = ("site", "country") if needs_country(protocol) else ("site",)
    # With no factor to read, the file would have nothing by which to find its header.
    columns += [Column(p, cells.identifier, optional=bool(questions), blank=True) for p in places]
    table = read_table(data, columns)

    @cache
    def level(column: str, cell: str) -> str | None:
        return level_of(protocol, column, cell, today) if column in questions else cell

    complete = [row for row in table.rows if all(row[column] for column in table.columns)]
    subjects = []
    for row in complete:
        levels = {c: found for c in table.columns if (found := level(c, row[c])) is not None}
        if len(levels) == len(table.columns):
            subjects.append(levels)
    left_out = ""
    if blank := len(table.rows) - len(complete):
        left_out += f" Rows left out for a blank: {blank:,}."
    if ineligible := len(complete) - len(subjects):
        left_out += f" Rows left out as not eligible: {ineligible:,}."
    if not subjects:
        raise Refusal(f"No subject is left to resample.{left_out} Check that it is the right file.")
    description = f"Resampled, with replacement, from the {len(subjects):,} subjects of {name}."
    if any(question.type == "date" for question in protocol.factor_questions):
        description += f" Ages are as on {today}."
    return Source(description + left_out, (Profiles.cohort(subjects),), len(subjects))


def read_answers(data: bytes, name: str, asked: Asked, places: Places) -> Source:
    """Likewise, but keeping the answers, with any on which conditions hang. Who is eligible, and
    whether a blank matters in a question that is not always asked, are for the rules to say."""
    columns = [
        Column(column, _kept(item), optional=not asked.is_needed(column), blank=True)
        for column, item in asked.items.items()
    ]
    named = ("site", "country") if places.by_country else ("site",)
    columns += [Column(p, cells.identifier, optional=bool(asked.items), blank=True) for p in named]
    table = read_table(data, columns)
    always = [c for c in table.columns if c in named or not asked.items[c].question.only_if]
    complete = [
        {c: row[c] for c in table.columns} for row in table.rows if all(row[c] for c in always)
    ]
    blank = len(table.rows) - len(complete)
    left_out = f" Rows left out for a blank: {blank:,}." * bool(blank)
    if not complete:
        raise Refusal(f"No subject is left to resample.{left_out} Check that it is the right file.")
    description = f"Resampled, with replacement, from the {len(complete):,} patients of {name}."
    description += asked.ages_note
    return Source(description + left_out, (Profiles.cohort(complete),), len(complete))


def _kept(item: Item) -> cells.ByColumn:
    question = item.question

    def prepare(evidence: cells.Evidence) -> cells.Parser:
        read: cells.Parser
        if question.options:
            read = partial(_option, item.part, question, today=item.now)
        else:
            aged = question.dated and not is_elapsed(question)
            read = (dates.day if aged else number_parser(question)).prepare(evidence)

        @cache
        def parse(cell: str) -> str:
            if cell == NOT_ASKED and question.only_if and cell not in question.options:
                return ""
            text = cell if measures.is_level(question, cell) else read(cell)
            try:
                return text and item.kept(item.stored(text))
            except BadAnswer as refusal:
                raise cells.BadCell(f"is no answer. {str(refusal).rstrip('.')}") from None

        return parse

    return cells.ByColumn(prepare)


def _answers(protocol: Protocol, question: Question, today: date) -> cells.ByColumn:
    """Reads a column as stored answers. A level may stand in for a number or a date."""
    factor = protocol.factor(question.name)
    levels = (protocol.levels_of(factor) if factor else None) or ()

    def prepare(evidence: cells.Evidence) -> cells.Parser:
        measure = (dates.day if question.type == "date" else number_parser(question)).prepare(
            evidence
        )

        def parse(cell: str) -> str:
            if cell in levels:
                return cell
            if question.options:
                return _option(protocol, question, cell, today)
            answer = measure(cell)
            low, high = (
                b if isinstance(b, Decimal) else None for b in (question.min, question.max)
            )
            if answer and not measures.within(
                question, measures.measure(question, answer, today), low, high
            ):
                raise cells.BadCell("is outside the question's min and max. Correct or blank it")
            return answer

        return parse

    return cells.ByColumn(prepare)


def _option(protocol: Protocol, question: Question, cell: str, today: date) -> str:
    named = cells.one_of(question.options)
    if cells.is_missing(cell) and cell.casefold() not in map(str.casefold, question.options):
        return ""
    if question.type == "yes_no":
        return cells.yes_no(cell)
    try:
        return read_typed(protocol, question, cell, today)
    except BadAnswer:
        return named(cell)


def read_lists(data: bytes, protocol: Protocol) -> dict[tuple[str, ...], list[str]]:
    """A prepared list, with a column for each factor and `arm`, by stratum."""
    columns = [
        Column(factor.name, cells.one_of(factor.levels) if factor.levels else cells.identifier)
        for factor in protocol.design.factors
    ]
    lists = defaultdict(list)
    for row in read_table(data, [*columns, Column("arm", cells.one_of(protocol.open_arms))]).rows:
        lists[tuple(row[column.name] for column in columns)].append(row["arm"])
    return dict(lists)

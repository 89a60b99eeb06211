"""Columns that several imports have, with the headings that other systems give them."""

from collections.abc import Iterable, Sequence
from functools import partial

from ivrs.files import cells
from ivrs.files.table import Column
from ivrs.protocol import Protocol
from ivrs.protocol.questions import Question
from ivrs.protocol.units import names_another_unit, unit_of

SITE_HEADINGS = (
    *(
        f"{place} {label}"
        for place in ("site", "centre", "center")
        for label in ("id", "identifier", "number", "no", "code")
    ),
    *("centre", "center", "redcap_data_access_group"),
)
ARM_HEADINGS = (
    *("treatment", "treatment arm", "treatment group", "group", "allocation", "trt", "study arm"),
    *("randomised group", "randomized group", "redcap_randomization_group"),
)
_ARM_WORDS = ("assignment", "treat", "treatment description", "treatment name", "treatment label")
KIT_HEADINGS = tuple(
    f"{pack} {label}" for pack in ("kit", "pack") for label in ("code", "id", "number", "no")
)
_HOW_TO_DECODE = "If it is a code, say what it stands for: --code {column}:CODE=VALUE"


def coded(name: str, parse: cells.Parser) -> cells.Parser:
    """REDCap writes 1 for a choice, and only its codebook knows for which."""

    def explained(cell: str) -> str:
        try:
            return parse(cell)
        except cells.BadCell as fault:
            if not cell.isdigit():
                raise
            raise cells.BadCell(f"{fault}. {_HOW_TO_DECODE.format(column=name)}") from None

    return explained


def arm_column(protocol: Protocol, *, optional: bool = False, names: Sequence[str] = ()) -> Column:
    arms = tuple(names or protocol.arm_names)
    parse = coded("arm", cells.one_of(arms))
    return Column("arm", parse, ARM_HEADINGS, optional=optional, fallbacks=_ARM_WORDS, values=arms)


def option_parser(question: Question) -> cells.Parser:
    if question.type == "yes_no":
        return cells.yes_no
    labels = [(label, c.name) for c in question.choices for label in c.label.values()]
    return coded(question.name, cells.one_of(question.options, labels))


def number_parser(question: Question) -> cells.ByColumn:
    unit = unit_of(question)
    return cells.measured(cells.number, partial(names_another_unit, unit=unit), unit)


def site_parser(identifiers: Iterable[str]) -> cells.Parser:
    """A site's identifier in its stored letter case. The action refuses an unknown one."""
    stored = {identifier.lower(): identifier for identifier in identifiers}

    def parse(cell: str) -> str:
        identifier = cells.identifier(cell)
        return stored.get(identifier.lower(), identifier)

    return parse

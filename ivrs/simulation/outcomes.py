"""A stored trial's history and a file of outcomes, made ready for the re-randomisation test."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

from sqlalchemy import and_

from engine import Blocks, Simple
from engine.simulation import Allocated, Event, Withdrawn, concurrent
from engine.simulation.holding import has_others
from ivrs.actions.core.access import Actor, Can
from ivrs.actions.core.audit import audit
from ivrs.actions.core.gateway import Gateway
from ivrs.actions.patients.subjects import folded, visible
from ivrs.errors import Refusal
from ivrs.files import cells
from ivrs.files.table import Column, scan_table
from ivrs.protocol import Protocol
from ivrs.simulation.parts import named_part
from ivrs.simulation.stored import stored_history
from ivrs.store.allocations import Allocation
from ivrs.store.subjects import Subject


@dataclass(frozen=True)
class Comparison:
    names: tuple[str, str]
    groups: tuple[list[str], list[str]]
    """The arms on each side."""
    history: list[Event]
    outcomes: dict[int, float]
    notes: list[str]
    times: dict[int, float] | None = None

    @property
    def measure(self) -> str:
        return "proportion" if set(self.outcomes.values()) <= {0, 1} else "mean"


def prepare_comparison(
    gateway: Gateway,
    actor: Actor,
    data: bytes,
    column: str,
    names: Sequence[str],
    randomisation: str | None = None,
    *,
    time: str | None = None,
    fix_others: bool = False,
    adjust: bool = False,
) -> Comparison:
    """Unblinded: the use is in the audit trail before anything is returned."""
    actor.require(Can.SEE_ARMS)
    actor.require(Can.DESIGN)
    with gateway.read() as work:
        protocol = named_part(work.protocol(actor.trial), randomisation)
        events = stored_history(work, protocol)
        own = (
            Allocation.subject_id == Subject.id,
            Allocation.randomisation == protocol.randomisation,
        )
        subjects = visible(actor).with_only_columns(Subject.folded, Allocation.number)
        subjects = subjects.select_from(Subject).outerjoin(Allocation, and_(*own))
        numbers: dict[str, int | None] = dict(work.session.execute(subjects).all())
    first, second = names or _only_arms(protocol)
    groups = _arms_of(protocol, first), _arms_of(protocol, second)
    outcomes, times, warnings = _read(data, column, time, numbers)
    with gateway.write() as work:
        after = {"unblinded": True, "outcome": column, "subjects": len(outcomes)}
        after |= {"randomisation": protocol.randomisation} if protocol.anchor else {}
        after |= {"time": time} if time else {}
        audit(work, actor, "rerandomise", "allocations", after=after)
    notes = warnings + _notes(protocol, events, outcomes, groups, fix_others, adjust)
    if time and adjust:
        notes.append(
            "Adjusting only adds precision: a hazard ratio is still the marginal one, and not "
            "that of a Cox model with the factors in it."
        )
    return Comparison((first, second), groups, events, outcomes, notes, times if time else None)


def read_outcomes(data: bytes, column: str, numbers: dict[str, int | None]) -> dict[int, float]:
    """Outcomes by allocation number. `numbers` is by folded identifier, and has None for a subject
    who is in the trial but not in this randomisation."""
    return _read(data, column, None, numbers)[0]


def _read(
    data: bytes, column: str, time: str | None, numbers: dict[str, int | None]
) -> tuple[dict[int, float], dict[int, float], list[str]]:
    if column == "subject":
        raise Refusal("The subject is no outcome. Name another column with --outcome.")
    if time in ("subject", column):
        raise Refusal("The time needs a column of its own. Name another with --time.")
    subject = Column("subject", cells.identifier, synonyms=("subject id", "id"))
    columns = [subject, Column(column, cells.ByColumn(_outcomes), blank=True)]
    table = scan_table(data, columns + ([Column(time, cells.number, blank=True)] if time else []))
    outcomes: dict[int, float] = {}
    times: dict[int, float] = {}
    first_rows: dict[str, int] = {}
    for row in table.rows:
        name = row["subject"]
        key = folded(name)
        if key not in numbers:
            table.fault(
                row.number, f'subject "{name}" is not in the trial. Check for lost leading zeros'
            )
        elif first_rows.setdefault(key, row.number) != row.number:
            table.fault(row.number, f'subject "{name}" is in row {first_rows[key]} too. Keep one')
        elif time and (fault := _time_fault(column, row[column], time, row[time])):
            table.fault(row.number, fault)
        elif row[column] and (number := numbers[key]) is not None:
            outcomes[number] = float(row[column])
            times |= {number: float(row[time])} if time else {}
    table.check()
    if not outcomes:
        raise Refusal(f'The column "{column}" is empty. Fill it in, or name another.')
    return outcomes, times, table.warnings


def _time_fault(column: str, event: str, time: str, when: str) -> str | None:
    if bool(event) != bool(when):
        return f'"{column}" and "{time}" go together. Fill in both, or neither'
    if event and float(event) not in (0, 1):
        return f'"{column}" must be 1 or yes for an event, and 0 or no for a censored time'
    return f'"{time}" is below 0' if when and float(when) < 0 else None


def _outcomes(evidence: cells.Evidence) -> cells.Parser:
    """Numbers, or else yes and no. Most of the column decides, so one slip is named as such."""
    number = cells.number.prepare(evidence)
    given = [cell for cell in evidence.cells if not cells.is_missing(cell)]
    if 2 * sum(cell.isalpha() for cell in given) <= len(given):
        return number
    return lambda cell: "" if cells.is_missing(cell) else str(int(cells.yes_no(cell) == "yes"))


def _only_arms(protocol: Protocol) -> tuple[str, ...]:
    if len(protocol.arm_names) > 2:
        listed = ", ".join(f'"{name}"' for name in protocol.arm_names)
        raise Refusal(f"Name the two arms to compare, with --arms. The arms are {listed}.")
    return protocol.arm_names


def _arms_of(protocol: Protocol, name: str) -> list[str]:
    """An arm itself, or in a factorial trial every cell with this level of a treatment."""
    design = protocol.design
    if name in protocol.arm_names:
        return [name]
    margins = [
        (axis, treatment.levels.index(name))
        for axis, treatment in enumerate(design.treatments)
        if name in treatment.levels
    ]
    if len(margins) != 1:
        known = ", ".join(f'"{arm}"' for arm in protocol.arm_names)
        fault = "is a level of several treatments" if margins else "is not an arm"
        raise Refusal(f'"{name}" {fault}. Use two of {known}.')
    [(axis, level)] = margins
    cells_in = (each.arm for each in design.virtual_arms if each.margins[axis].level == level)
    return [design.arms[arm].name for arm in dict.fromkeys(cells_in)]


def _notes(
    protocol: Protocol,
    events: Sequence[Event],
    outcomes: dict[int, float],
    groups: tuple[list[str], list[str]],
    fix_others: bool,
    adjust: bool,
) -> list[str]:
    every = [event for event in events if isinstance(event, Allocated)]
    compared = concurrent(events, groups)
    among = [event for event in every if event.allocation.number in compared]
    counted = {
        "Subjects who could not have had both arms, and are not compared": len(every) - len(among),
        "Subjects with no outcome, re-randomised but not compared": len(compared - outcomes.keys()),
        "Subjects in error, compared because the file has their outcomes": sum(
            isinstance(e, Withdrawn) and e.number in outcomes and e.number in compared
            for e in events
        ),
        "Manual allocations, kept as they were": sum(
            event.allocation.manual and event.sibling is None for event in every
        ),
        "Twins, given the arm that their sibling draws": sum(e.sibling is not None for e in every),
        "Allocations forced by stock, drawn again as if there had been none short, which makes "
        "the test approximate": sum(event.allocation.first_choice is not None for event in every),
    }
    notes = [f"{words}: {count:,}." for words, count in counted.items() if count]
    if protocol.anchor:
        notes.append(
            f"Only {protocol.randomisation} is re-randomised. Its subjects, and their arms in "
            "other randomisations, are kept as they were."
        )
    designs = {id(event.design): event.design for event in among}.values()
    arms = len({arm.name for design in designs for arm in design.arms})
    if fix_others and has_others(list(designs), groups):
        notes.append("All other treatments are held as they were, so only these two are tested.")
        if not all(isinstance(design.method, Blocks | Simple) for design in designs):
            notes.append("With this method, holding them makes the test approximate.")
    elif arms > 2:
        notes.append(
            f"All {arms} arms are re-randomised, so the hypothesis tested is "
            "that none of them differs from another."
        )
        if has_others(list(designs), groups):
            notes.append("To test just these two, and for an interval, add --fix-others.")
    sides = ([sum(a.ratio for a in d.arms if a.name in group) for group in groups] for d in designs)
    if not adjust and len({Fraction(first, second) for first, second in sides}) > 1:
        notes.append(
            "The ratio between the two arms was not the same for everybody, so the difference can "
            "be biased by period or stratum. The p-value allows for that, but takes the ratios as "
            "fixed in advance."
        )
    return notes

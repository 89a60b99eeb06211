"""Progress and results on a terminal. Names are shown as text, never read as markup."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from ivrs.simulation import schedule_tables, tables
from ivrs.simulation.runs import Run, ScheduledRun

_PIPED_WIDTH = 160


@contextmanager
def progress_bar(description: str, total: int) -> Iterator[Callable[[int], object]]:
    """Yields a function to call with each amount done. Only a terminal sees the bar."""
    if not sys.stderr.isatty():
        yield lambda done: None
        return
    from rich.console import Console
    from rich.progress import Progress

    # No refreshing thread: the workers are forked, and must not inherit its locks.
    with Progress(console=Console(stderr=True), auto_refresh=False, transient=True) as bar:
        task = bar.add_task(description, total=total)
        yield lambda done: bar.update(task, advance=done, refresh=True)


def show(runs: Sequence[Run]) -> None:
    run, *others = runs
    if others:
        found = [tables.comparison(runs)]
        lines = list(
            dict.fromkeys(
                f"{name}: {value}"
                for each in runs
                for name, value in tables.settings(each)
                if name in ("Subjects", "Replicates", "Left out")
            )
        )
        for warning in dict.fromkeys(w for each in runs for w in each.design.warnings):
            numbers = [str(n) for n, each in enumerate(runs, 1) if warning in each.design.warnings]
            lines.append(f"Warning on {', '.join(numbers)}: {warning}")
    else:
        found = [tables.balance(run), tables.on_the_way(run), tables.predictability(run)]
        found += [*tables.preferences(run), tables.positions(run)]
        lines = [run.candidate.title]
        lines += [f"{name}: {value}" for name, value in tables.settings(run)]
        lines += [f"Warning: {warning}" for warning in run.design.warnings]
    write(lines, found)


def show_schedules(runs: Sequence[ScheduledRun]) -> None:
    for number, run in enumerate(runs, 1):
        lines = [f"{number}. {run.candidate.label}" if len(runs) > 1 else run.candidate.title]
        lines += [f"{name}: {value}" for name, value in schedule_tables.settings(run)]
        lines += [f"Warning: {warning}" for warning in run.warnings]
        write([""] * (number > 1) + lines, schedule_tables.tables(run))
    if len(runs) > 1:
        write([], [schedule_tables.comparison(runs)])


def write(lines: Sequence[str], found: Sequence[tables.Table]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table

    width = None if sys.stdout.isatty() else _PIPED_WIDTH
    console = Console(markup=False, emoji=False, highlight=False, width=width)
    console.print("\n".join(lines))
    for each in found:
        console.print(f"\n{each.title}", style="bold")
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
        for place, heading in enumerate(each.header):
            # Headings stack, and cells fold rather than lose digits, on a narrow terminal.
            stacked = heading.replace(": ", "\n")
            table.add_column(stacked, justify="right" if place else "left", overflow="fold")
        for row in each.rows:
            table.add_row(*row)
        console.print(table)
        if each.note:
            console.print(each.note, style="dim")

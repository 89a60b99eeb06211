"""A schedule's results as tables of text, for the terminal and the report alike."""

from collections.abc import Sequence

from engine import Simple
from ivrs.simulation.concurrency import Size
from ivrs.simulation.runs import ScheduledRun
from ivrs.simulation.tables import (
    BALANCE_HEADER,
    Table,
    balance_row,
    design_settings,
    guesser,
    left_out_settings,
    raised,
    spread_cells,
    unlike,
)


def settings(run: ScheduledRun) -> list[tuple[str, str]]:
    schedule, found = run.schedule, list[tuple[str, str]]()
    before: dict[str, str] = {}
    for stage in schedule.stages:
        own = dict(design_settings(stage.casemix.design))
        own["Patients"] = stage.casemix.source.description
        if strata := len(stage.casemix.part.ratios):
            own["Arms"] += f"; strata with ratios of their own: {strata}"
        since = f" from subject {stage.first:,}" if before else ""
        found += [(name + since, value) for name, value in own.items() if value != before.get(name)]
        before = own
    return [
        *found,
        ("Control", schedule.control),
        ("Subjects", f"{schedule.subjects:,}"),
        ("Replicates", f"{schedule.replicates:,}, from seed {schedule.seed}"),
        *left_out_settings(run.candidate),
    ]


def tables(run: ScheduledRun) -> list[Table]:
    return [_sizes(run), _refusals(run), _balance(run), _on_the_way(run), _predictability(run)]


def _sizes(run: ScheduledRun) -> Table:
    def cells(size: Size | None) -> tuple[str, str]:
        return (f"{size.mean:,.1f}", f"{size.p5:,} to {size.p95:,}") if size else ("", "")

    return Table(
        "Subjects and concurrent controls",
        (
            "Arm",
            "Subjects: mean",
            "Subjects: 5th to 95th",
            "Controls: mean",
            "Controls: 5th to 95th",
        ),
        [
            (arm, *cells(each.subjects), *cells(each.concurrent_controls))
            for arm, each in run.figures.by_arm.items()
        ],
        f"An arm's concurrent controls are the subjects on {run.schedule.control} for whom that "
        "arm was available. The percentiles are over the replicates.",
    )


def _refusals(run: ScheduledRun) -> Table:
    figures = run.figures
    blanks = any(each.blank for each in figures.stages)
    rows = [
        (
            *(stage.label, f"{stage.first:,} to {stage.last:,}", str(stage.period)),
            *(f"{each.too_few_arms:.1%}", f"{each.ineligible:.1%}"),
            *[f"{each.blank:.1%}"] * blanks,
        )
        for stage, each in zip(run.schedule.stages, figures.stages, strict=True)
    ]
    if len(rows) > 1:
        whole = (
            "Whole trial",
            f"1 to {run.schedule.subjects:,}",
            "",
            f"{figures.too_few_arms:.1%}",
        )
        rows.append((*whole, *[""] * (1 + blanks)))
    return Table(
        "Patients who are not randomised",
        ("File", "Subjects", "Period", "Too few arms", "Not eligible", *["Blank answer"] * blanks),
        rows,
        "Too few arms is the share of eligible patients who are refused because fewer than two "
        "arms are available, or a required one is not. Other shares are of all patients.",
    )


def _balance(run: ScheduledRun) -> Table:
    rows = []
    for arm, each in run.figures.by_arm.items():
        rows += [balance_row(arm, each.overall)] if each.overall else []
        rows += [balance_row(f"{arm}, by {name}", found) for name, found in each.within.items()]
    return Table(
        "Imbalance between each arm and its concurrent controls",
        BALANCE_HEADER,
        rows,
        "In subjects: the gap between the two, each measured from its share. A factor's levels "
        "are pooled. Simple is simple randomisation of the same subjects among the same arms.",
    )


def _on_the_way(run: ScheduledRun) -> Table:
    arms = run.figures.by_arm.items()
    return Table(
        "Largest imbalance during the trial",
        BALANCE_HEADER[:4],
        [(arm, *spread_cells(each.largest)) for arm, each in arms if each.largest],
        "In subjects: the most that the gap between an arm and its concurrent controls reached.",
    )


def _is_raised(run: ScheduledRun) -> bool:
    simple = all(isinstance(each.casemix.design.method, Simple) for each in run.schedule.stages)
    return not simple and run.figures.guessed == run.figures.guessed_if_simple


def _predictability(run: ScheduledRun) -> Table:
    certain = run.figures.certain
    return Table(
        "Predictability",
        ("Someone who knows", "Guesses the next arm"),
        [
            ("Every earlier allocation", f"{run.figures.guessed:.1%}"),
            ("Anything, under simple randomisation", f"{run.figures.guessed_if_simple:.1%}"),
            *([] if certain is None else [("Allocations that are certain", f"{certain:.1%}")]),
        ],
        guesser([stage.casemix.design for stage in run.schedule.stages])
        + " They know the available arms too. Guessing from one site's allocations, and each "
        "arm's chance by position, are not measured here." + raised(_is_raised(run)),
    )


def comparison(runs: Sequence[ScheduledRun]) -> Table:
    def mean(values: Sequence[float]) -> str:
        return f"{sum(values) / len(values):.2f}" if values else ""

    rows: list[tuple[str, ...]] = []
    for number, run in enumerate(runs, 1):
        arms, factors = run.figures.by_arm.values(), run.schedule.factors
        within = [(name, e.design.mean) for arm in arms for name, e in arm.within.items()]
        rows.append(
            (
                f"{number}. {run.candidate.label}",
                mean([arm.overall.design.mean for arm in arms if arm.overall]),
                mean([value for name, value in within if name in factors]),
                mean([value for name, value in within if name == "site"]),
                f"{run.figures.guessed:.1%}",
            )
        )
    return Table(
        "Balance against predictability",
        ("Design", "Whole trial", "Within a level", "Within a site", "Guessed: all"),
        rows,
        "Mean imbalance in subjects between an arm and its concurrent controls; then how often "
        "the next arm is guessed by someone who knows all the earlier allocations."
        + raised(any(map(_is_raised, runs)))
        + unlike([run.schedule.factors for run in runs]),
    )

"""What the report says first, and what it folds away."""

from collections.abc import Sequence
from dataclasses import replace
from math import isclose

from engine import Simple
from engine.simulation import Imbalance
from ivrs.simulation import tables
from ivrs.simulation.runs import Run, ScheduledRun

# Sites are alike if their mean imbalances differ from all the sites' by less than either of these.
_ALIKE_SHARE, _ALIKE_SUBJECTS = 0.15, 0.15


def conclusion(runs: Sequence[Run | ScheduledRun]) -> list[str]:
    """Of the first design, and then of how the others compare."""
    first, *others = runs
    plan = first.schedule if isinstance(first, ScheduledRun) else first.summary
    whose = f" under {first.candidate.label}" if others else ""
    opening = f"In {plan.replicates:,} simulated trials of {plan.subjects:,} subjects{whose},"
    said = [f"{opening} {_balance(first)}", _guessing(first)]
    return [*said, _ranking(runs)] if others else said


def _balance(run: Run | ScheduledRun) -> str:
    if isinstance(run, ScheduledRun):
        found = [arm.overall for arm in run.figures.by_arm.values() if arm.overall]
        if not found:
            return "no arm had concurrent controls."
        worst = max(found, key=lambda each: each.design.mean)
        return f"the worst balanced arm and its concurrent controls ended {_apart(worst)}"
    said = f"the arms ended {_apart(run.summary.overall)}"
    if factors := run.summary.factors.values():
        simple = sum(each.pooled.simple.mean for each in factors) / len(factors)
        said += (
            f" Within a factor's level the gap was {run.level_imbalance:.1f}, against {simple:.1f}."
        )
    return said


def _apart(found: Imbalance) -> str:
    return (
        f"{found.design.mean:.1f} subjects from balance on average, and within "
        f"{round(found.design.p95, 1):g} in 95% of trials. Simple randomisation averages "
        f"{found.simple.mean:.1f}."
    )


def _guessing(run: Run | ScheduledRun) -> str:
    simple = (
        run.figures.guessed_if_simple
        if isinstance(run, ScheduledRun)
        else run.summary.predictability.simple
    )
    return (
        f"Someone who knew every earlier allocation would guess {_guessed(run):.0%} of the arms, "
        f"against {simple:.0%} under simple randomisation."
    )


def _guessed(run: Run | ScheduledRun) -> float:
    if isinstance(run, ScheduledRun):
        return run.figures.guessed
    return run.summary.predictability.knowing_all


def _ranking(runs: Sequence[Run | ScheduledRun]) -> str:
    restricted = [r for r in runs if not isinstance(r.candidate.plan.design.method, Simple)]
    hardest = min(restricted or runs, key=_guessed)
    aside = ", simple randomisation aside," * (0 < len(restricted) < len(runs))
    best = min(runs, key=lambda run: run.level_imbalance)
    return (
        f"Of the {len(runs)} designs, the best balanced is {best.candidate.label} (a gap of "
        f"{best.level_imbalance:.1f}). The hardest to guess{aside} is {hardest.candidate.label} "
        f"({_guessed(hardest):.0%})."
    )


def folded_balance(run: Run) -> tuple[tables.Table, tables.Table | None]:
    """The table of balance without the sites that are like the rest, and a table of those."""
    whole, sites = tables.balance(run), run.summary.sites
    alike = {f"site = {name}" for name, own in sites.levels.items() if _alike(own, sites.pooled)}
    folded = [row for row in whole.rows if row[0] in alike]
    if len(folded) < 2:
        return whole, None
    shown = replace(whole, rows=[row for row in whole.rows if row[0] not in alike])
    title = f"{len(folded)} sites whose balance is like that of all the sites pooled"
    return shown, tables.Table(title, whole.header, folded)


def _alike(own: Imbalance, pooled: Imbalance) -> bool:
    return all(
        isclose(one.mean, other.mean, rel_tol=_ALIKE_SHARE, abs_tol=_ALIKE_SUBJECTS)
        for one, other in ((own.design, pooled.design), (own.simple, pooled.simple))
    )

"""One or more designs, each with its simulation."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from decimal import Decimal
from typing import Any

import engine
from engine.saving import design_to_dict
from engine.simulation import Plan, Profiles, Summary, simulate
from ivrs.errors import Refusal
from ivrs.protocol import Protocol
from ivrs.simulation.concurrency import Concurrency, concurrency
from ivrs.simulation.schedule import Schedule


@dataclass(frozen=True)
class Candidate:
    """A design to simulate. `source` says in words where its subjects come from."""

    label: str
    protocol: Protocol
    source: str
    plan: Plan
    family: str = ""
    """Candidates that differ only in their probability share one."""
    profiles: tuple[Profiles, ...] = ()
    """Those that the plan, or the schedule's first stage, was made from."""
    left_out: tuple[str, ...] = ()
    schedule: Schedule | None = None
    """If subjects meet different designs. The plan then has just the first file and the places."""
    files: tuple[tuple[str, str], ...] = ()
    """Each trial file's name and SHA-256."""

    @property
    def title(self) -> str:
        part = self.protocol
        return f"{part.name}: {part.randomisation}" if part.anchor else part.name


@dataclass(frozen=True)
class Run:
    candidate: Candidate
    summary: Summary

    @property
    def design(self) -> engine.Design:
        return self.candidate.plan.design

    @property
    def level_imbalance(self) -> float:
        """One figure for comparing designs: the factors' mean imbalance within a level."""
        means = [balance.pooled.design.mean for balance in self.summary.factors.values()]
        return sum(means) / len(means) if means else self.summary.overall.design.mean


@dataclass(frozen=True)
class ScheduledRun:
    candidate: Candidate
    schedule: Schedule
    figures: Concurrency

    @property
    def warnings(self) -> list[str]:
        designs = (stage.casemix.design for stage in self.schedule.stages)
        return list(dict.fromkeys(warning for design in designs for warning in design.warnings))

    @property
    def level_imbalance(self) -> float:
        """As a `Run`'s, between each arm and its concurrent controls."""
        arms, factors = self.figures.by_arm.values(), self.schedule.factors
        within = [each for arm in arms for name, each in arm.within.items() if name in factors]
        found = within or [arm.overall for arm in arms if arm.overall]
        return sum(each.design.mean for each in found) / max(1, len(found))


@contextmanager
def refusing() -> Iterator[None]:
    """The engine's errors are written for their reader already."""
    try:
        yield
    except engine.EngineError as error:
        raise Refusal(str(error)) from None


def has_probability(design: engine.Design) -> bool:
    method = design.method
    if isinstance(method, engine.Minimisation):
        return method.probabilities is None and method.chances is None
    return (
        isinstance(method, engine.BigStick | engine.SufficientBalance)
        and len(design.virtual_arms) == 2
    )


def with_probability(design: engine.Design, probability: Decimal | None) -> engine.Design:
    if probability is None or not has_probability(design):
        return design
    method: Any = design.method  # see has_probability
    return replace(design, method=replace(method, probability=float(probability)))


def run_all(
    candidates: Sequence[Candidate],
    cores: int | None = None,
    progress: Callable[[int], object] | None = None,
) -> list[Run]:
    with refusing():
        return [Run(each, simulate(each.plan, cores, progress)) for each in candidates]


def run_schedules(
    candidates: Sequence[Candidate],
    cores: int | None = None,
    progress: Callable[[int], object] | None = None,
) -> list[ScheduledRun]:
    with refusing():
        return [
            ScheduledRun(each, each.schedule, concurrency(each.schedule, cores, progress))
            for each in candidates
            if each.schedule
        ]


def as_json(runs: Sequence[Run | ScheduledRun]) -> dict[str, Any]:
    designs = []
    for run in runs:
        candidate, part = run.candidate, run.candidate.protocol
        design = {"label": candidate.label, "trial": part.id, "source": candidate.source}
        design |= {"randomisation": part.randomisation} if part.anchor else {}
        figures = _figures(run) if isinstance(run, Run) else _scheduled_figures(run)
        omitted = {"left_out": list(candidate.left_out)} if candidate.left_out else {}
        designs.append({**design, **figures, **omitted})
    return {"format": 1, "algorithm": engine.ALGORITHM, "designs": designs}


def _design(design: engine.Design) -> dict[str, Any]:
    return {"arms": [arm.name for arm in design.arms], "method": design_to_dict(design)["method"]}


def _figures(run: Run) -> dict[str, Any]:
    return {
        **_design(run.design),
        "warnings": list(run.design.warnings),
        "level_imbalance": run.level_imbalance,
        **asdict(run.summary),
    }


def _scheduled_figures(run: ScheduledRun) -> dict[str, Any]:
    schedule, figures = run.schedule, asdict(run.figures)
    figures["stages"] = [
        {
            **{key: getattr(stage, key) for key in ("label", "first", "last", "period")},
            "source": stage.casemix.source.description,
            **_design(stage.casemix.design),
            **own,
        }
        for stage, own in zip(schedule.stages, figures["stages"], strict=True)
    ]
    keys = ("arms", "control", "subjects", "replicates", "seed")
    return {**{key: getattr(schedule, key) for key in keys}, "warnings": run.warnings, **figures}

"""The simulation report: one HTML file that needs nothing else, to file with a protocol."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from hashlib import sha256

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

import engine
from ivrs.errors import Refusal
from ivrs.protocol import Protocol
from ivrs.simulation import charts, conclusions, forecast_tables, schedule_tables, tables
from ivrs.simulation.forecast import Forecast
from ivrs.simulation.inputs import Inputs, candidates_of
from ivrs.simulation.runs import Run, ScheduledRun, run_all, run_schedules
from ivrs.simulation.versions import Version

_USUAL_SUBJECTS = 400
_MOST_SCHEDULED = 50_000  # allocations by the live engine, in a process that also takes calls


def render(runs: Sequence[Run | ScheduledRun], forecasts: Sequence[Sequence[Forecast]] = ()) -> str:
    """`forecasts`, if there are any, has those of each run."""
    pages = Environment(
        loader=PackageLoader("ivrs.simulation"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return pages.get_template("report.html").render(
        runs=runs,
        title=", ".join(dict.fromkeys(run.candidate.title for run in runs)),
        forecasts=forecasts,
        scheduled=isinstance(runs[0], ScheduledRun),
        tables=tables,
        schedule_tables=schedule_tables,
        forecast_tables=forecast_tables,
        charts=charts,
        conclusions=conclusions,
        today=datetime.now(UTC).date(),
        files=dict(each for run in runs for each in run.candidate.files),
        algorithm=engine.ALGORITHM,
        numpy=np.__version__,
    )


def simulation_report(
    protocol: Protocol,
    *,
    subjects: int | None = None,
    replicates: int = 1000,
    sites: int | None = None,
    seed: int = 1,
    text: str = "",
) -> str:
    """The report for a trial with equally likely levels, made without starting a process.

    It shows the design's secrets, such as block sizes, but nothing of the real allocations.
    `text` is the trial file's, for its digest.
    """
    if isinstance(protocol.design.method, engine.PreparedList):
        raise Refusal("To simulate a prepared list, run `ivrs simulate` with --list.")
    subjects = subjects or protocol.target or protocol.limit or _USUAL_SUBJECTS
    inputs = Inputs((), replicates, seed, datetime.now(UTC).date(), subjects, sites=sites)
    digest = text and sha256(text.encode()).hexdigest()
    version = Version(protocol.name, protocol.name, protocol, digest=digest)
    [found] = candidates_of(inputs, [[version]])
    if found.schedule is None:
        return render(run_all([found], cores=1))
    if replicates > (most := max(1, _MOST_SCHEDULED // subjects)):
        note = f"Replicates beyond {most:,}, as this design is slow: for more, run `ivrs simulate`."
        fewer = replace(found.schedule, replicates=most)
        found = replace(found, schedule=fewer, left_out=(*found.left_out, note))
    return render(run_schedules([found], cores=1))

"""`ivrs simulate`."""

import gc
import json
import os
import re
from collections.abc import Callable
from datetime import UTC, datetime
from decimal import Decimal
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from ivrs.errors import Refusal
from ivrs.files.saving import save

_MOST_PROBABILITIES = 50
_FORECAST_REPLICATES = 200
_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_OUTPUT = click.Path(dir_okay=False, path_type=Path)
_COUNT = click.IntRange(min=1)
_PLACES = click.IntRange(1, 10_000)


def _probabilities(context: click.Context, option: click.Option, text: str | None) -> list[Decimal]:
    if text is None:
        return []
    number = r" *(?:[01]|[01]?\.\d{1,6}) *"
    if re.fullmatch(rf"{number}(,{number})*", text, re.ASCII):
        values = [Decimal(each) for each in text.split(",")]
    elif re.fullmatch(rf"{number}:{number}:{number}", text, re.ASCII):
        first, last, step = map(Decimal, text.split(":"))
        steps = int((last - first) / step) + 1 if step and last >= first else 0
        values = [first + step * index for index in range(min(steps, _MOST_PROBABILITIES + 1))]
    else:
        values = []
    if not 0 < len(values) <= _MOST_PROBABILITIES:
        raise click.BadParameter(
            f"give up to {_MOST_PROBABILITIES}, as a list (0.7,0.8) or as FROM:TO:STEP (0.6:1:0.1)."
        )
    return list(dict.fromkeys(values))


def _rates(context: click.Context, option: click.Option, text: str | None) -> list[float]:
    if text is None:
        return []
    number = r" *(?:\d{1,5}|\d{0,5}\.\d{1,6}) *"
    if not re.fullmatch(rf"{number}(,{number}){{0,9999}}", text, re.ASCII):
        raise click.BadParameter(
            "give the patients a month at each site, as one figure (1.5) or one for each (4,2,0.5)."
        )
    rates = [float(each) for each in text.split(",")]
    if not any(rates):
        raise click.BadParameter("at least one site must recruit. Give a rate above 0.")
    return rates


def _periods(
    context: click.Context, option: click.Option, texts: tuple[str, ...]
) -> list[tuple[int, Path]]:
    found = []
    for text in texts:
        if not (given := re.fullmatch(r"([1-9]\d{0,8}):(.+)", text, re.ASCII)):
            raise click.BadParameter(
                "give the subjects who come before the file, a colon, and the file: 300:later.toml."
            )
        found.append((int(given[1]), _FILE.convert(given[2], option, context)))
    return [(after, Path(str(path))) for after, path in found]


def _levels(least: int) -> Callable[[click.Context, click.Option, str | None], list[int]]:
    def read(context: click.Context, option: click.Option, text: str | None) -> list[int]:
        if text is None:
            return []
        if re.fullmatch(r" *\d{1,4} *(, *\d{1,4} *){0,49}", text, re.ASCII):
            values = list(dict.fromkeys(map(int, text.split(","))))
            if least <= min(values) and max(values) <= 1000:
                return values
        raise click.BadParameter(
            f"give doses of each arm, from {least} to 1000: one value (3) or up to 50 (2,3,4)."
        )

    return read


@click.command()
@click.argument("files", nargs=-1, required=True, type=_FILE)
@click.option("--subjects", type=_COUNT, help="In each trial. By default, as the files suggest.")
@click.option("--replicates", type=_COUNT, default=1000, show_default=True, help="Trials to run.")
@click.option("--seed", type=click.IntRange(min=0), default=1, show_default=True)
@click.option(
    "--period",
    "periods",
    multiple=True,
    callback=_periods,
    metavar="N:FILE",
    help="This trial file takes over after N subjects. Repeat it for each amendment.",
)
@click.option("--control", metavar="ARM", help="By default the required arm, or else the first.")
@click.option("--randomisation", metavar="NAME", help="Simulate this further randomisation.")
@click.option("--spec", type=_FILE, help="Draw subjects from this data specification (JSON).")
@click.option("--cohort", type=_FILE, help="Resample subjects from this table.")
@click.option("--on", type=click.DateTime(["%Y-%m-%d"]), help="Take ages on this day, not today.")
@click.option("--sites", type=_PLACES, help="Sites to make up, if no file has any.  [default: 10]")
@click.option("--countries", type=_PLACES, help="Likewise, if the design needs any.  [default: 3]")
@click.option("--list", "prepared_list", type=_FILE, help='The list, for kind = "list".')
@click.option(
    "--probability",
    "probabilities",
    callback=_probabilities,
    help="Compare these: 0.7,0.8 or 0.6:1:0.1.",
)
@click.option("--compare", is_flag=True, help="Set the usual methods beside this design.")
@click.option(
    "--recruitment",
    callback=_rates,
    help="Forecast the supply, with these patients a month at each site: 1.5, or 4,2,0.5.",
)
@click.option("--trigger", callback=_levels(0), help="For the forecast: 2, or 1,2,3 to compare.")
@click.option("--resupply", callback=_levels(1), help="Likewise. By default, both are the file's.")
@click.option("--lead-days", type=click.IntRange(0, 3650), help="From an order until its use.")
@click.option(
    "--shelf-life",
    type=click.IntRange(1, 36_500),
    metavar="DAYS",
    help="From a kit's manufacture. By default, none expires.",
)
@click.option("--cores", type=_COUNT, help="By default, all. The results are the same.")
@click.option("--json", "json_output", is_flag=True, help="Print every figure as JSON.")
@click.option("--allocations", type=_OUTPUT, help="Write every allocation to this CSV file.")
@click.option("--report", type=_OUTPUT, help="Write a self-contained HTML report to this file.")
def simulate(
    on: datetime | None,
    recruitment: list[float],
    trigger: list[int],
    resupply: list[int],
    lead_days: int | None,
    shelf_life: int | None,
    cores: int | None,
    json_output: bool,
    allocations: Path | None,
    report: Path | None,
    **given: Any,
) -> None:
    """Measure the balance and predictability of the designs in trial files.

    Needs no database. Several files or probabilities are compared, and --compare adds the usual
    methods. With --recruitment, it also forecasts the refusals, the kits needed and the kits
    wasted. Where arms come and go, or do not suit every patient, it reports each arm's concurrent
    controls.
    """
    if given["spec"] and given["cohort"]:
        raise Refusal("Subjects come from --spec or from --cohort. Give only one.")
    if not recruitment and (trigger or resupply or shelf_life or lead_days is not None):
        raise Refusal(
            "--trigger, --resupply, --lead-days and --shelf-life are for the supply forecast. "
            "Add --recruitment, with the patients a month at each site."
        )
    if recruitment and given["periods"]:
        raise Refusal("The supply is forecast for one trial file at a time. Leave out --period.")
    read = [*given["files"], given["spec"], given["cohort"], given["prepared_list"]]
    read += [path for _, path in given["periods"]]
    _check_outputs(
        [path for path in (allocations, report) if path], [path for path in read if path]
    )

    # There is no linear algebra here, and its idle threads would only compete with the workers.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make no garbage, yet searching them for some is a tenth of a short run.
    gc.disable()
    from ivrs.simulation import forecast, forecast_tables, terminal
    from ivrs.simulation.inputs import Inputs, candidates
    from ivrs.simulation.runs import as_json, refusing, run_all, run_schedules
    from ivrs.simulation.scenarios import SupplyOptions, scenarios

    gc.freeze()
    gc.enable()

    today = (on or datetime.now(UTC)).date()
    usual_sites = len(recruitment) if len(recruitment) > 1 else None
    designs = candidates(Inputs(today=today, usual_sites=usual_sites, **given))
    if allocations and len(designs) > 1:
        raise Refusal(
            "--allocations writes the rows of one design. Give one file and probability, "
            "and no --compare."
        )
    options = SupplyOptions(recruitment, trigger, resupply, lead_days, shelf_life)
    trials = _forecast_replicates(given["replicates"])
    planned = [scenarios(design, options, trials) for design in designs] if recruitment else []
    with terminal.progress_bar("Simulating", len(designs) * given["replicates"]) as advance:
        scheduled = run_schedules(designs, cores, advance)
        runs = [] if scheduled else run_all(designs, cores, advance)
    forecasts = []
    if planned:
        with terminal.progress_bar("Forecasting", sum(map(len, planned)) * trials) as advance:
            forecasts = [[forecast.forecast(s, cores, advance) for s in own] for own in planned]
    if allocations:
        from ivrs.simulation.rows import allocations_csv

        with terminal.progress_bar("Writing", given["replicates"]) as advance, refusing():
            save(allocations, allocations_csv(designs[0], advance))
    if report:
        from ivrs.simulation.report import render

        save(report, [render(scheduled or runs, forecasts).encode()])
    if json_output:
        figures = as_json(scheduled or runs)
        for design, own in zip(figures["designs"], forecasts, strict=False):
            design["forecast"] = forecast.as_json(own)
        click.echo(json.dumps(figures))
        return
    if scheduled:
        terminal.show_schedules(scheduled)
    else:
        terminal.show(runs)
    for design, own in zip(designs, forecasts, strict=False):
        lines = [f"{name}: {value}" for name, value in forecast_tables.settings(own)]
        title = f"Supply forecast for {design.label}"
        terminal.write(["", title, *lines], forecast_tables.tables(own))


def _forecast_replicates(replicates: int) -> int:
    """A forecast's trial is far slower to run than one that is only allocated."""
    source = click.get_current_context().get_parameter_source("replicates")
    return _FORECAST_REPLICATES if source is ParameterSource.DEFAULT else replicates


def _check_outputs(outputs: list[Path], inputs: list[Path]) -> None:
    """Before the work, so that a long simulation is not lost to a mistyped folder."""
    taken = {path.resolve() for path in inputs}
    for path in outputs:
        if path.resolve() in taken:
            raise Refusal(f"{path} is named twice, and would be overwritten. Choose another name.")
        if not path.parent.is_dir():
            raise Refusal(f"There is no folder {path.parent}. Make it, or choose another.")
        taken.add(path.resolve())

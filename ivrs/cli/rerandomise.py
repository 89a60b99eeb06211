"""`ivrs rerandomise`."""

import json
from dataclasses import asdict
from pathlib import Path

import click


@click.command()
@click.argument("trial")
@click.argument("outcomes", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--outcome", "column", default="outcome", show_default=True, help="Its column.")
@click.option("--arms", nargs=2, help="The two to compare. Needed if the trial has more.")
@click.option("--time", metavar="COLUMN", help="A time to event. The outcome says if it happened.")
@click.option("--adjust", is_flag=True, help="Allow for the factors, and for any periods.")
@click.option("--fix-others", is_flag=True, help="Subjects in other arms keep them.")
@click.option("--randomisation", metavar="NAME", help="Test this further randomisation.")
@click.option("--replicates", type=click.IntRange(min=1), default=10_000, show_default=True)
@click.option("--seed", type=click.IntRange(min=0), default=1, show_default=True)
@click.option("--json", "json_output", is_flag=True, help="Print the result as JSON.")
def rerandomise(
    trial: str,
    outcomes: Path,
    column: str,
    arms: tuple[str, str] | None,
    randomisation: str | None,
    replicates: int,
    seed: int,
    json_output: bool,
    time: str | None = None,
    adjust: bool = False,
    fix_others: bool = False,
) -> None:
    """Test a difference between two arms by re-randomising a finished trial.

    OUTCOMES has the columns `subject` and `outcome`: a number, or yes or no. Only subjects who
    could have had either arm are compared. The result is unblinded, and its use is audited.
    """
    from engine import simulation
    from ivrs.actions.core.access import operator
    from ivrs.cli.opening import open_gateway
    from ivrs.files.limits import read_file
    from ivrs.simulation.outcomes import prepare_comparison
    from ivrs.simulation.runs import refusing
    from ivrs.simulation.terminal import progress_bar

    data, how = read_file(outcomes), {"adjust": adjust, "fix_others": fix_others}
    with open_gateway() as gateway:
        asked = prepare_comparison(
            gateway, operator(trial), data, column, arms or (), randomisation, time=time, **how
        )
    with progress_bar("Re-randomising", replicates) as advance, refusing():
        result = simulation.rerandomise(
            asked.history,
            asked.outcomes,
            asked.groups,
            replicates,
            seed,
            None,
            advance,
            times=asked.times,
            **how,
        )
    if json_output:
        about = {"trial": trial, "outcome": column, "measure": asked.measure, "arms": asked.names}
        about |= {"randomisation": randomisation} if randomisation else {}
        about |= {"time": time} if time else {}
        figures = {**about, **how, **asdict(result), "seed": seed, "notes": asked.notes}
        click.echo(json.dumps(figures))
        return
    for name, size, mean in zip(asked.names, result.sizes, result.means, strict=True):
        found = f"{round(mean * size):,} with the event" if time else f"{asked.measure} {mean:.6g}"
        click.echo(f"{name}: {found} among {size:,} subjects")
    low, high = result.interval
    if not time:
        click.echo(f"Difference in {asked.measure}s: {result.difference:.6g}")
    if result.effect is not None:
        what = f"hazard ratio of {asked.names[0]} to {asked.names[1]}" if time else "difference"
        if time or adjust:
            click.echo(f"{'Adjusted' if adjust else 'Estimated'} {what}: {result.effect:.4g}")
        bounds = result.effect_interval
        span = "{:.4g} to {:.4g}".format(*bounds) if bounds else "too few replicates or subjects"
        click.echo(f"95% confidence interval: {span}")
    click.echo(
        f"Two-sided p = {result.p_value:.4g} (Monte Carlo 95% interval {low:.3g} to {high:.3g})"
    )
    tested = ("an adjusted " if adjust else "a ") + "log-rank " * bool(time)
    click.echo(
        f"{result.as_extreme:,} of {result.replicates:,} re-randomisations, from seed {seed}, "
        f"gave {tested}difference at least as large."
    )
    for note in asked.notes:
        click.echo(note)

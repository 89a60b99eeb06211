"""`ivrs demo`."""

from contextlib import ExitStack
from pathlib import Path

import click

from ivrs.cli.demo_calls import Stage
from ivrs.cli.temporary import START_SECONDS as START_SECONDS
from ivrs.cli.temporary import free_port, installation, until_interrupted
from ivrs.sandbox import sample_trial
from ivrs.sandbox.handset import handset_app
from ivrs.sandbox.loopback import serving
from ivrs.sandbox.providers import Sandbox
from ivrs.sandbox.sample_trial import PIN, Sample


@click.command()
@click.option("--once", is_flag=True, help="Exit after the calls, instead of serving.")
@click.option("--port", type=click.IntRange(1, 65534), default=8000, help="Any free one, if taken.")
def demo(once: bool, port: int) -> None:
    """Run everything on a sample trial, with no account anywhere. Nothing is kept afterwards."""
    with until_interrupted(), ExitStack() as stack:
        click.echo("Setting up a double-blind sample trial...")
        sandbox = stack.enter_context(Sandbox())
        here = stack.enter_context(installation(sandbox, free_port(0 if once else port)))
        sample = sample_trial.set_up(here.gateway)
        if not once:
            sample_trial.recruit(here.gateway, sample)
        sample_trial.catch_up(here.gateway)
        server = stack.enter_context(here.serving())

        network = here.network(sandbox.auth_token)
        stage = Stage(here.gateway, sandbox, network, sample)
        stage.randomise()
        stage.break_the_blind()
        if not once:
            app = handset_app(network, sandbox, sample.phone, sample.people, PIN)
            phone = stack.enter_context(serving(app, free_port(here.port + 1)))
            _invite(sample, here.address, phone, here.write_environment())
            server.wait()
            raise here.stopped()


def _invite(sample: Sample, address: str, phone: str, environment: Path) -> None:
    click.secho("\nThe demo is running. Ctrl-C stops it.\n", bold=True)
    click.echo(
        f"Phone and inbox  {phone}\n"
        f"                 investigator number 101, PIN {PIN}\n"
        f"Web view         {address}\n"
        f"                 password {sample.password} for each of these:\n"
        "                 ada@example.org (administrator), ines@example.org (investigator),\n"
        "                 sam@example.org (unblinded statistician)\n"
        f"In a terminal    . {environment}\n"
        "                 ivrs call demo\n"
        "                 ivrs verify demo"
    )

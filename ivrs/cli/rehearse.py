"""`ivrs trial rehearse`."""

import secrets
import subprocess
import time
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ivrs.actions.allocation.loading import check_trial
from ivrs.errors import Refusal
from ivrs.protocol import read_trial_text
from ivrs.protocol.checks import warnings

if TYPE_CHECKING:
    from ivrs.cli.temporary import Installation
    from ivrs.sandbox.sample_trial import Sample

_LOOK_SECONDS = 0.5


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--port", type=click.IntRange(1, 65534), default=8000, help="Any free one, if taken.")
def rehearse(file: Path, port: int) -> None:
    """Try a trial file by phone, text and web, with made-up sites, people and kits.

    It needs no account or database, and touches no real one. Each time that you save the file, it
    starts again with no subjects. Nothing is kept afterwards.
    """
    from ivrs.cli.temporary import free_port, installation, until_interrupted
    from ivrs.protocol.lines import all_lines
    from ivrs.sandbox import invented
    from ivrs.sandbox.handset import handset_app
    from ivrs.sandbox.loopback import serving
    from ivrs.sandbox.providers import Sandbox
    from ivrs.sandbox.sample_trial import PIN

    text, password = read_trial_text(file), secrets.token_urlsafe(9)
    check_trial(text)
    port = free_port(port)
    phone_port = free_port(port + 1)
    with until_interrupted():
        while True:
            lines = all_lines(check_trial(text))
            with Sandbox() as sandbox:
                keys = {"twilio": sandbox.auth_token}
                for name in {line.carrier for line in lines} - keys.keys():
                    keys[name] = sandbox.add_carrier(name, "twilio").signing_key
                carrier, number = (lines[0].carrier, lines[0].number) if lines else ("twilio", "")
                with installation(sandbox, port) as here:
                    sample = invented.set_up(here.gateway, text, password)
                    network = here.network(keys[carrier], carrier)
                    app = handset_app(network, sandbox, number, sample.people, PIN)
                    with here.serving() as server, serving(app, phone_port) as phone:
                        _invite(sample, here, phone, PIN)
                        text = _next_edition(file, text, here, server)


def _next_edition(
    file: Path, running: str, here: "Installation", server: "subprocess.Popen[bytes]"
) -> str:
    """Waits until the file is saved with a sound change."""
    seen = running
    while server.poll() is None:
        time.sleep(_LOOK_SECONDS)
        try:
            text = read_trial_text(file)
        except Refusal:  # an editor may take it away for a moment as it saves
            continue
        if text != seen and (seen := text) != running:
            try:
                check_trial(text)
            except Refusal as refusal:
                click.echo(f"\n{refusal}\nThe rehearsal goes on with the file as it was before.")
            else:
                click.echo(f"\n{file} has changed. Starting again...")
                return text
    raise here.stopped()


def _invite(sample: "Sample", here: "Installation", phone: str, pin: str) -> None:
    from ivrs.sandbox.invented import hints

    protocol = sample.protocol
    for warning in warnings(protocol):
        click.echo(f"Warning: {warning}")
    click.secho(f"\nRehearsing {protocol.name}. Ctrl-C stops it.\n", bold=True)
    roles = {person["role"]: person["email"] for person in reversed(sample.people)}
    accounts = "".join(f"\n{'':17}{email} ({role})" for role, email in reversed(roles.items()))
    dialling = f"investigator number 101, PIN {pin}" if protocol.phone else "it has no phone line"
    with here.gateway.read() as work:
        dialling += "".join(f"\n{'':17}{hint}" for hint in hints(work, protocol))
    click.echo(
        f"Phone and inbox  {phone}\n"
        f"                 {dialling}\n"
        f"Web view         {here.address}\n"
        f"                 password {sample.password} for each of these:{accounts}\n"
        f"In a terminal    . {here.write_environment()}\n"
        f"                 ivrs {'call' if protocol.phone else 'verify'} {protocol.id}"
    )

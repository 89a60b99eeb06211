"""The `ivrs` command. A command's module is imported only when it runs, so help is quick."""

import importlib
import sys
from typing import Any

import click

from ivrs.errors import Refusal

# Each command's module, and its line in the help.
COMMANDS = {
    "admin": ("admin", "Make the first administrator; rescue a web account."),
    "allocation": ("allocations", "Enter allocations that were made outside the gateway."),
    "api-key": ("api_keys", "Create, list and revoke the keys of the HTTP API."),
    "backup": ("backup", "Write an encrypted backup, while the gateway runs."),
    "batch": ("kit_batches", "Recall a batch of kits, extend its expiry, or release it."),
    "call": ("call", "A phone in the terminal, for the demo or a rehearsal."),
    "card": ("cards", "Print sealed code-break cards; record that one was opened."),
    "db": ("db", "Create or migrate the database."),
    "demo": ("demo", "Run everything on a sample trial, with no account anywhere."),
    "doctor": ("doctor", "Check the installation, and say how to mend it."),
    "drill": ("drill", "Test that an emergency message would reach each designated person."),
    "emergency": ("emergency", "Issue sealed envelopes for use in an outage."),
    "export": ("export", "Write a trial's data as CSV, Excel or Stata."),
    "kit": ("kits", "Import, generate, assign and account for kits."),
    "line": ("lines", "List a trial's phone lines, and point them at the gateway."),
    "list": ("lists", "Generate, import, extend or withdraw a prepared list."),
    "message": ("messages", "See what became of messages, and send one again."),
    "rerandomise": ("rerandomise", "Test a finished trial's result under its own design."),
    "restore": ("backup", "Restore a backup, to SQLite or PostgreSQL."),
    "safety": ("safety", "Unblind for a regulatory report, unknown to the trial team."),
    "screening": ("screening", "Register patients before randomisation."),
    "serve": ("serve", "Run the web process and the worker together."),
    "shipment": ("shipments", "Send kits to a site, and record their arrival."),
    "simulate": ("simulate", "Measure a design's balance and predictability."),
    "site": ("sites", "Import and list sites."),
    "subject": ("subjects", "Transfer, renumber, stop, resume or withdraw a subject."),
    "trial": ("trial", "Write, rehearse, check and load trial files; run a trial."),
    "twilio": ("twilio", "Point a trial's numbers at the gateway."),
    "unblind": ("unblind", "Send one subject's arm to one person, in an emergency."),
    "user": ("users", "Import, list, suspend and unlock people."),
    "verify": ("verify", "Re-derive every allocation, and check the audit chain."),
    "web": ("serve", "Run the web process alone."),
    "worker": ("serve", "Run the worker alone."),
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        module = importlib.import_module(f"{__name__}.{COMMANDS[cmd_name][0]}")
        commands = (each for each in vars(module).values() if isinstance(each, click.Command))
        return next(command for command in commands if command.name == cmd_name)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, COMMANDS[name][1]) for name in self.list_commands(ctx)])

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except Refusal as refusal:
            click.echo(str(refusal), err=True)
            sys.exit(1)


@click.group(cls=_Commands)
@click.version_option(package_name="ivrs-gateway")
def main() -> None:
    """Randomisation for clinical trials by phone, text, web and API."""

"""`ivrs trial reconcile` and `ivrs trial reopen`."""

from collections.abc import Callable, Sequence
from functools import partial

import click

from ivrs.actions.allocation.reconcile import (
    missing_numbers,
    quarantine_unseen,
    record_unblinding,
    state_last_subject,
    uncounted_shelves,
)
from ivrs.actions.setup import recovery
from ivrs.actions.supply.kit_updates import KitChange, update_kits
from ivrs.cli.allocations import record
from ivrs.cli.kits import count_kits, record_kits
from ivrs.cli.opening import TIME, as_operator, ask, trial_argument
from ivrs.errors import Refusal
from ivrs.protocol import Protocol, Question

REASON = "Entered again after a restore"
ALSO_LOST = """Redo these too, if any were made since the backup:
  - `ivrs subject`: subjects who were stopped, withdrawn, moved or renumbered;
  - `ivrs kit update`: kits that were quarantined or recalled;
  - `ivrs trial load`, `ivrs user` and `ivrs api-key`: amendments, suspensions and revoked keys;
  - in the web view: corrected answers, marks in error, and new PINs and passwords.
Take back any envelopes that were issued since then.
If the trial has been closed since, its seed may be known. Do not reopen it yet: first run
`ivrs trial close`, so that it never randomises again."""


@click.command()
@trial_argument
def reconcile(trial_id: str) -> None:
    """After a restore, be led through what has happened since the backup, and reopen the trial.

    Each entry is stored as you make it, so you can stop and come back.
    """
    with as_operator(trial_id) as (work, actor):
        since, protocol = recovery.require_recovering(work, actor).since, work.protocol(trial_id)
        _, last = missing_numbers(work, actor)
    click.echo(
        f"The backup was made at {since:%Y-%m-%d %H:%M} UTC. "
        f"The last randomisation number on record is {last}.\n"
        "Gather what came after from the notification emails, the sites and the pharmacies."
    )
    if protocol.has_kits:
        _each("Kits that were shipped to a site", "Site", partial(_shipment, trial_id))
    _each(
        "Randomisations, in the order in which they were made",
        "Subject",
        partial(_allocation, protocol),
    )
    for name, part in list(protocol.parts.items())[1:]:
        title = f"Further randomisations in {name}, in the order in which they were made"
        _each(title, "Subject", partial(_further, part))
    if protocol.has_kits:
        _each("Further kits", "Subject", partial(_kits, protocol))
        _each(
            'The kits that each site still has, or "any" for those shared. Others are quarantined',
            "Site",
            partial(_shelf, trial_id),
        )
    if protocol.has_blind:
        _each("Unblindings", "Subject", partial(_unblinding, trial_id))
    if protocol.subject.numbering == "per_site":
        _each("The last subject number of each site", "Site", partial(_last_subject, trial_id))
    with as_operator(trial_id) as (work, actor):
        missing, last = missing_numbers(work, actor)
    click.echo(f"\n{ALSO_LOST}\n")
    if missing:
        click.echo(f"Not entered, and to be passed over: numbers {', '.join(map(str, missing))}.")
    _name_uncounted(trial_id)
    last = click.prompt("The highest randomisation number that anybody was given", last)
    if click.confirm("Has everything been entered, so that the trial can reopen?"):
        _reopen(trial_id, "Reconciled after a restore", last)
    else:
        click.echo("The trial is still in recovery. Run this again to go on.")


def _each(title: str, what: str, enter: Callable[[str], None]) -> None:
    click.secho(f"\n{title}.", bold=True)
    while name := click.prompt(f"{what} (or nothing, to go on)", "", show_default=False).strip():
        try:
            enter(name)
        except (Refusal, click.UsageError) as refusal:
            click.echo(f"Not entered. {refusal}")
        except click.Abort:
            click.echo("Not entered.")


def _codes(question: str) -> list[str]:
    return str(click.prompt(question)).replace(",", " ").split()


def _shipment(trial_id: str, site: str) -> None:
    codes = _codes("  Kit codes")
    with as_operator(trial_id) as (work, actor):
        plan = update_kits(work, actor, codes, KitChange(site=site), REASON)
    for warning in plan.warnings:
        click.echo(f"Warning: {warning}")
    click.echo(f"Recorded the shipment to site {site}.")


def _last_subject(trial_id: str, site: str) -> None:
    identifier = click.prompt("  The highest subject number that it was given")
    with as_operator(trial_id) as (work, actor):
        state_last_subject(work, actor, site, identifier)


def _name_uncounted(trial_id: str) -> None:
    with as_operator(trial_id, write=False) as (work, _):
        shelves = uncounted_shelves(work, trial_id)
    if shelves:
        click.echo(
            f"Warning: These shelves have not been counted: {', '.join(shelves)}. A kit that has "
            "gone from one may be given again. Count each with `ivrs kit count`."
        )


def _allocation(protocol: Protocol, subject: str) -> None:
    number = click.prompt("  Randomisation number, if it had one", 0, show_default=False) or None
    reference = protocol.subject.numbering and click.prompt(
        "  API reference, if a program randomised them", "", show_default=False
    )
    site, at = (
        click.prompt("  Site"),
        click.prompt("  When, by its clock (YYYY-MM-DD HH:MM)", type=TIME),
    )
    answers = _answers(protocol)
    envelope = (
        click.prompt("  Emergency envelope, if one was opened", 0, show_default=False) or None
    )
    kits = []
    if protocol.uses_kits and not envelope:
        needed = all(map(protocol.product, protocol.arm_names))
        kits = _codes("  Kit codes") if needed or click.confirm("  Were they given a kit?") else []
    arm = None if kits or envelope else click.prompt("  Arm")
    given = {"envelope": envelope, "kit": kits, "arm": arm, "number": number, "reason": REASON}
    entry = {"site": site, "subject": subject, "at": at, "answers": answers, "reference": reference}
    click.get_current_context().invoke(record, trial_id=protocol.id, **entry, **given)


def _answers(part: Protocol) -> list[str]:
    def ask_for(question: Question) -> str:
        title = question.title() + ", if it was asked" * bool(question.only_if)
        return str(click.prompt(f"  {title}", "", show_default=False))

    return [f"{question.name}={ask_for(question)}" for question in part.questions]


def _further(part: Protocol, subject: str) -> None:
    at = click.prompt("  When, by their site's clock (YYYY-MM-DD HH:MM)", type=TIME)
    answers = _answers(part)
    typed = part.uses_kits and click.prompt("  Kit codes, if any", "", show_default=False)
    kits = (typed or "").replace(",", " ").split()
    given = {"kit": kits, "arm": None if kits else click.prompt("  Arm"), "reason": REASON}
    entry = {"subject": subject, "randomisation": part.randomisation, "at": at, "answers": answers}
    click.get_current_context().invoke(
        record, trial_id=part.id, site=None, envelope=None, **entry, **given
    )


def _kits(protocol: Protocol, subject: str) -> None:
    names = [part.randomisation for part in protocol.kitted]
    which = click.prompt("  Randomisation", type=click.Choice(names)) if names[1:] else None
    given = {
        "randomisation": which,
        "codes": _codes("  Kit codes"),
        "reason": click.prompt("  Why they were given", REASON),
    }
    click.get_current_context().invoke(record_kits, trial_id=protocol.id, subject=subject, **given)


def _shelf(trial_id: str, site: str) -> None:
    codes = _codes("  The code of every unused kit on its shelf")
    click.get_current_context().invoke(count_kits, trial_id=trial_id, site=site, codes=codes)


def _unblinding(trial_id: str, subject: str) -> None:
    recipient = click.prompt("  Who was sent the treatment")
    reason = click.prompt("  Who ordered it, when and why")
    with as_operator(trial_id) as (work, actor):
        record_unblinding(work, actor, subject, recipient, reason)
    click.echo(f"Recorded the unblinding of subject {subject}.")


@click.command()
@trial_argument
@click.option("--reason", required=True)
@click.option(
    "--last-number",
    type=int,
    help="The highest randomisation number that was given, if its subject could not be entered.",
)
@click.option(
    "--last-subject",
    type=(str, str),
    multiple=True,
    metavar="SITE SUBJECT",
    help="Where subjects are numbered per site, the highest number that a site was given.",
)
def reopen(
    trial_id: str, reason: str, last_number: int | None, last_subject: Sequence[tuple[str, str]]
) -> None:
    """End a trial's recovery, once all that happened since the backup has been entered."""
    confirm_reconciled(trial_id)
    _reopen(trial_id, reason, last_number, last_subject)


def confirm_reconciled(trial_id: str) -> None:
    with as_operator(trial_id, write=False) as (work, _):
        found = recovery.recovery_of(work.trial(trial_id))
    if found is not None:
        click.echo(
            "This ends the recovery. Any kit or number that was given after "
            f"{found.since:%Y-%m-%d %H:%M} UTC, and has not been entered, will be given again. "
            "If the trial was closed after that time, close it again first."
        )
        _name_uncounted(trial_id)
        ask("Has everything been entered?")


def _reopen(
    trial_id: str,
    reason: str,
    last_number: int | None,
    last_subjects: Sequence[tuple[str, str]] = (),
) -> None:
    with as_operator(trial_id) as (work, actor):
        for site, identifier in last_subjects:
            state_last_subject(work, actor, site, identifier)
        late = quarantine_unseen(work, actor)
        recovery.reopen(work, actor, reason, last_number)
        trial = work.trial(trial_id)
        off = "over, since the trial is closed" if trial.closed_at else "off, as it was before"
        state = "on" if trial.randomising else off
    if late:
        click.echo(f"Not in their shelf's count, and now in quarantine: {', '.join(late)}.")
    click.echo(f"{trial_id} has reopened. Randomisation is {state}.")

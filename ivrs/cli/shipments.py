"""`ivrs shipment`."""

import click

from ivrs.actions.supply import shipments
from ivrs.actions.supply.change_of_lot import replaced_by
from ivrs.cli.opening import as_operator, reason_option, trial_argument
from ivrs.cli.printing import print_table
from ivrs.protocol.resupply import CONDITIONS
from ivrs.store.shipments import Shipment

number_argument = click.argument("number")
doses_option = click.option(
    "--doses", type=int, help="Bring the site up to so many of each arm, in place of its level."
)
_KIT_HELP = f'Give it once for each kit, or give "{shipments.WHOLE}".'


@click.group()
def shipment() -> None:
    """Send kits from the depot to a site. The gateway chooses them, and names no arm."""


@shipment.command()
@trial_argument
@click.option("--site", required=True)
@doses_option
def order(trial_id: str, site: str, doses: int | None) -> None:
    """Choose kits and give the depot its packing list. The shipment's number is printed last."""
    with as_operator(trial_id) as (work, actor):
        lines = _packing_list(shipments.order(work, actor, site, doses), "Ordered")
    click.echo(lines)


@shipment.command()
@trial_argument
@click.option("--site", help="Send the order that is waiting for this site, or else a new one.")
@click.option("--number", help="Or send this order.")
@doses_option
@click.option("--tracking", default="", help="The courier's reference.")
def send(
    trial_id: str, site: str | None, number: str | None, doses: int | None, tracking: str
) -> None:
    """Record that kits have left the depot. The shipment's number is printed last."""
    if (site is None) == (number is None) or (number and doses is not None):
        raise click.UsageError("Give either --site, with any --doses, or --number.")
    with as_operator(trial_id) as (work, actor):
        if site is None:
            sent = shipments.dispatch(work, actor, number or "", tracking)
        else:
            sent = shipments.send(work, actor, site, doses, tracking)
        lines = _packing_list(sent, "Sent")
    click.echo(lines)


def _packing_list(shipment: Shipment, done: str) -> str:
    return (
        f"{done} for {shipment.site.name}, due on {shipment.due}. Kits ({len(shipment.kits)}): "
        f"{', '.join(shipment.kits)}{_address(shipment)}\n"
        f"The shipment's number is:\n{shipment.number}"
    )


def _address(shipment: Shipment) -> str:
    return f"\nDeliver to: {shipment.site.address}" if shipment.site.address else ""


@shipment.command()
@trial_argument
@number_argument
@click.option("--missing", metavar="KIT", multiple=True, help=_KIT_HELP)
@click.option("--damaged", metavar="KIT", multiple=True, help="Likewise.")
@click.option("--temperature", metavar="KIT", multiple=True, help="Likewise, if out of its range.")
def receive(trial_id: str, number: str, **reported: tuple[str, ...]) -> None:
    """Record its arrival. Its kits can now be given, but for those reported."""
    problems = {code: condition for condition in CONDITIONS for code in reported[condition]}
    with as_operator(trial_id) as (work, actor):
        arrived = shipments.receive(work, actor, number, problems)
        said = f"Shipment {arrived.number} is received at {arrived.site.name}."
        unusable = shipments.out_of_use(work, arrived)
        older = replaced_by(work, arrived)
    click.echo(said + f" In quarantine: {', '.join(unusable)}." * bool(unusable))
    if older:
        click.echo(f"It replaces these older kits, which are in quarantine: {', '.join(older)}.")


@shipment.command()
@trial_argument
@number_argument
@reason_option
def cancel(trial_id: str, number: str, reason: str) -> None:
    """Give it up. Kits that have left the depot go into quarantine."""
    with as_operator(trial_id) as (work, actor):
        left = shipments.cancel(work, actor, number, reason).sent_at
    click.echo(f"Cancelled. Its kits are {'in quarantine' if left else 'free to be sent again'}.")


@shipment.command("list")
@trial_argument
def list_(trial_id: str) -> None:
    """Every shipment, the latest last."""
    with as_operator(trial_id, write=False) as (work, actor):
        every = work.session.scalars(shipments.shipments(actor).order_by(Shipment.number))
        rows = [
            (
                s.number,
                s.site.name,
                len(s.kits),
                s.status,
                s.due,
                "LATE" * shipments.is_late(work, s),
            )
            for s in every.all()
        ]
    print_table(["Number", "Site", "Kits", "Status", "Due", "Warning"], rows)


@shipment.command()
@trial_argument
@number_argument
def show(trial_id: str, number: str) -> None:
    """One shipment's packing list."""
    with as_operator(trial_id, write=False) as (work, actor):
        found = shipments.find_shipment(work, actor, number)
        heading = f"Shipment {found.number} for {found.site.name}: {found.status}, due {found.due}."
        heading += _address(found)
        rows = [
            (kit.code, kit.type, kit.expiry, kit.status, found.problems.get(kit.code, ""))
            for kit in shipments.contents(work, actor, found)
        ]
    click.echo(heading)
    print_table(["Kit", "Type", "Expiry", "Status", "Reported"], rows)

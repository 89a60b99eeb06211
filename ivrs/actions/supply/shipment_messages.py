"""Who is told of a shipment. Only the supplier's note of the depot's stock names an arm."""

from collections.abc import Sequence
from dataclasses import replace

from ivrs.actions.core.access import Actor
from ivrs.actions.core.gateway import Work
from ivrs.actions.core.notify import Addressee, Audience
from ivrs.actions.supply.by_arm import depot_by_arm, kind_name
from ivrs.store.shipments import Shipment


def ordered(work: Work, actor: Actor, shipment: Shipment) -> None:
    """The note goes with every order, or the blinded could see when an arm was running out."""
    audience = _audience(work, shipment)
    for to in {each.id: each for each in _depot(audience)}.values():
        address = shipment.site.address
        lines = [audience.words(to)("packing_address", address=address), ""] if address else []
        _send(audience, actor, shipment, "packing", [to], items="\n".join(lines + shipment.kits))
    if suppliers := audience.trusted_with_arms("supplier"):
        left = depot_by_arm(work, actor.trial).items()
        items = "\n".join(f"{kind_name(kind)}: {n}" for kind, n in left)
        work.send(
            replace(audience.draft("depot", to, to.routes("email"), items=items), confidential=True)
            for to in suppliers
            if to.email
        )


def sent(work: Work, actor: Actor, shipment: Shipment) -> None:
    audience = _audience(work, shipment)
    team = audience.holding("pharmacist", "investigator")
    _send(audience, actor, shipment, "shipment_sent", team, items=", ".join(shipment.kits))


def replacing(work: Work, actor: Actor, shipment: Shipment, retired: Sequence[str]) -> None:
    audience = _audience(work, shipment)
    team = audience.holding("pharmacist", "investigator")
    _send(audience, actor, shipment, "shipment_replaces", team, items=", ".join(retired))


def troubled(work: Work, actor: Actor, shipment: Shipment) -> None:
    audience = _audience(work, shipment)
    for to in audience.holding("supplier", "admin"):
        words = audience.words(to)
        lines = (f"{code}: {words(f'condition_{how}')}" for code, how in shipment.problems.items())
        _send(audience, actor, shipment, "shipment_problem", [to], items="\n".join(lines))


def cancelled(work: Work, actor: Actor, shipment: Shipment) -> None:
    audience = _audience(work, shipment)
    team = audience.holding("pharmacist", "investigator") if shipment.sent_at else []
    _send(audience, actor, shipment, "shipment_off", [*_depot(audience), *team])


def _audience(work: Work, shipment: Shipment) -> Audience:
    return Audience(work, work.protocol(shipment.trial_id), shipment.site)


def _depot(audience: Audience) -> list[Addressee]:
    return audience.holding("supplier") or audience.holding("admin")


def _send(
    audience: Audience,
    actor: Actor,
    shipment: Shipment,
    kind: str,
    people: Sequence[Addressee],
    **values: object,
) -> None:
    values |= {"number": shipment.number, "count": len(shipment.kits), "by": actor.name}
    audience.work.send(
        audience.draft(kind, to, routes, day=audience.words(to).day(shipment.due), **values)
        for to in {each.id: each for each in people}.values()
        if (routes := to.routes("email", "fax", "sms"))
    )

"""Recalling a manufacturer's batch, extending its expiry, and releasing it for a country."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any

from sqlalchemy import func, select

from ivrs.actions.core.access import Actor, Can, admit
from ivrs.actions.core.audit import audit, checked_reason
from ivrs.actions.core.gateway import Gateway, Work
from ivrs.actions.core.slices import Progress
from ivrs.actions.supply.arm_names import require_discreet
from ivrs.actions.supply.kit_updates import KitChange, KitPlan
from ivrs.actions.supply.kit_view import batches_follow_arms, sees_holders, sees_kits_arms
from ivrs.actions.supply.large_updates import update_in_slices
from ivrs.actions.supply.recalls import BATCH, RECALL, holders, recalled_batches, tell_sites
from ivrs.errors import Conflict, Denied, NotFound, Refusal
from ivrs.protocol.answers import tidy
from ivrs.store.kits import Kit
from ivrs.store.sites import Site

_IN_USE = ("Unmade", "New", "Dispensed")
_ATTEMPTS = 5


@dataclass(frozen=True)
class Recall:
    kits: int
    holders: list[tuple[str, list[str]]]  # as `affected` gives them


def may_see_batches(work: Work, actor: Actor) -> bool:
    return sees_kits_arms(work, actor) or not batches_follow_arms(work, actor.trial)


def _require_visible(work: Work, actor: Actor) -> None:
    if not may_see_batches(work, actor):
        raise Denied("These kits' batches follow their arms. Ask the supplier or the operator.")


def batches(work: Work, actor: Actor) -> list[Any]:
    actor.require_any(Can.SUPPLY, Can.OVERSEE)
    _require_visible(work, actor)
    key = (Kit.batch, Kit.expiry, Kit.countries)
    counts = [
        func.count().filter(Kit.status == s).label(s.lower())
        for s in ("New", "Dispensed", "Quarantined")
    ]
    query = select(*key, func.count().label("kits"), *counts).filter_by(trial_id=actor.trial)
    return list(work.session.execute(query.where(Kit.batch != "").group_by(*key).order_by(*key)))


def _kits(work: Work, actor: Actor, names: Sequence[str], reason: str) -> list[Kit]:
    actor.require(Can.SUPPLY)
    actor.require_present()
    _require_visible(work, actor)
    require_discreet(work, actor, reason)
    query = select(Kit).where(Kit.trial_id == actor.trial, Kit.batch.in_(set(map(tidy, names))))
    kits = list(work.session.scalars(query.order_by(Kit.code)))
    known = {kit.batch for kit in kits} - {""}
    for name in names:
        if tidy(name) not in known:
            raise NotFound(f'No kit is of the batch "{name}". Mind its capitals.', field="batch")
    return kits


def _require_no_split(work: Work, trial_id: str, kits: Sequence[Kit]) -> None:
    """The blinded would see which kits had changed, in the code list and the audit trail."""
    products = set(work.protocol(trial_id).products)
    chosen = [kit for kit in kits if kit.arm in products]
    if not chosen or not batches_follow_arms(work, trial_id):
        return
    others = select(Kit.batch, Kit.expiry, Kit.countries).distinct().filter_by(trial_id=trial_id)
    others = others.where(Kit.arm.in_(products - {kit.arm for kit in chosen}), Kit.batch != "")
    looks = {(kit.expiry, kit.countries) for kit in chosen}
    if alike := sorted(
        {name for name, *look in work.session.execute(others) if tuple(look) in looks}
    ):
        raise Conflict(
            "This would show the blinded which kits share an arm. Change it together with a "
            f"matching batch of each other arm: {', '.join(alike)}."
        )


def recall(
    gateway: Gateway,
    actor: Actor,
    batch: str,
    reason: str,
    progress: Progress | None = None,
    together_with: Sequence[str] = (),
) -> Recall:
    """Quarantine it wherever it is, and tell each site that has any. Safe to repeat."""
    reason, names, found = checked_reason(reason), [batch, *together_with], set[str]()
    for attempt in range(1, _ATTEMPTS + 1):
        with gateway.read() as work:
            codes = [k.code for k in _kits(work, actor, names, reason) if k.status in _IN_USE]
        found.update(codes)
        try:
            _quarantine(gateway, actor, names, codes, reason, progress)
            break
        except Conflict:  # a kit was given or moved meanwhile, which must not stop a recall
            if attempt == _ATTEMPTS:
                raise
    with gateway.read() as work:
        return Recall(len(found), affected(work, actor, *names))


def _quarantine(
    gateway: Gateway,
    actor: Actor,
    names: Sequence[str],
    codes: Sequence[str],
    reason: str,
    progress: Progress | None,
) -> None:
    def record(work: Work) -> None:
        admit(work, actor)
        for name in sorted(set(map(tidy, names)) - recalled_batches(work, actor.trial)):
            audit(work, actor, RECALL, BATCH + name, reason=reason)

    def announce(work: Work, plan: KitPlan) -> None:
        record(work)
        shelved = [kit for kit in plan.kits if not (kit.is_held or kit.reserved_for)]
        tell_sites(work, actor, list({*plan.recalled, *shelved}))

    if codes:
        change = KitChange(status="Quarantined")
        update_in_slices(
            gateway, actor, codes, change, reason, progress=progress, announce=announce
        )
    else:
        with gateway.write() as work:
            record(work)


def affected(work: Work, actor: Actor, *names: str) -> list[tuple[str, list[str]]]:
    """Each site's name, with its subjects who hold a kit of these batches that is in quarantine.
    The depot is told only how many they are."""
    actor.require_any(Can.SUPPLY, Can.OVERSEE)
    _require_visible(work, actor)
    kits = select(Kit).filter_by(trial_id=actor.trial, status="Quarantined")
    had = holders(
        work, work.session.scalars(kits.where(Kit.batch.in_(set(map(tidy, names))))).all()
    )
    if not sees_holders(actor):
        had = {id_: [f"{len(each)} in all"] for id_, each in had.items()}
    return sorted((work.session.get_one(Site, id_).name, each) for id_, each in had.items())


def extend(
    gateway: Gateway,
    actor: Actor,
    batch: str,
    expiry: date,
    reason: str,
    progress: Progress | None = None,
    together_with: Sequence[str] = (),
) -> int:
    """Returns the number of kits. One in quarantine stays there."""
    reason = checked_reason(reason)
    with gateway.read() as work:
        kits = _kits(work, actor, [batch, *together_with], reason)
        kits = [kit for kit in kits if kit.status != "Destroyed"]
        _require_no_split(work, actor.trial, kits)
    if later := [kit.expiry for kit in kits if kit.expiry and kit.expiry > expiry]:
        raise Refusal(f"Some of that batch expires later already, on {max(later)}.", field="expiry")
    codes, change = [kit.code for kit in kits], KitChange(expiry=expiry)
    return len(update_in_slices(gateway, actor, codes, change, reason, progress=progress).kits)


def release(
    gateway: Gateway,
    actor: Actor,
    batch: str,
    countries: str,
    reason: str,
    progress: Progress | None = None,
    together_with: Sequence[str] = (),
) -> int:
    """From now on it is sent to, and given in, only these countries. "any" is all of them."""
    reason = checked_reason(reason)
    if not tidy(countries):
        raise Refusal('Give the countries\' codes, or "any".', field="countries")
    with gateway.read() as work:
        kits = _kits(work, actor, [batch, *together_with], reason)
        kits = [kit for kit in kits if not kit.is_held]
        _require_no_split(work, actor.trial, kits)
    codes, change = [kit.code for kit in kits], KitChange(countries=countries)
    return len(update_in_slices(gateway, actor, codes, change, reason, progress=progress).kits)

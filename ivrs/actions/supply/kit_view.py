"""The code list as one reader may see it. Every page and export of it starts from `kit_rows`."""

from collections import Counter, defaultdict
from math import gcd
from typing import Any

from sqlalchemy import Label, Select, case, cast, func, null, select

from ivrs.actions.core.access import Actor, Can
from ivrs.actions.core.gateway import Work
from ivrs.actions.setup.randomisations import has_secret_ratios
from ivrs.protocol import Protocol
from ivrs.protocol.definition import RUN_IN
from ivrs.protocol.designs import has_whole_ratios
from ivrs.store.kits import Kit
from ivrs.store.sites import Site
from ivrs.store.subjects import Subject


def code_list(actor: Actor) -> Select[Kit]:
    """The trial's kits in the order of their codes, the only order fit for the blinded."""
    actor.require_any(Can.OVERSEE, Can.HOLD_STOCK)
    query = select(Kit).where(Kit.trial_id == actor.trial).order_by(Kit.code)
    return query if actor.sites is None else query.where(Kit.site_id.in_(actor.sites))


def sees_kits_arms(work: Work, actor: Actor) -> bool:
    unblinded = actor.can(Can.DESIGN) or actor.can(Can.STOCK_BY_ARM)
    return unblinded or not work.protocol(actor.trial).has_blind


def sees_holders(actor: Actor) -> bool:
    """A depot knows each kit's arm, and has no need to learn any patient's."""
    return actor.can(Can.VIEW) or not actor.can(Can.STOCK_BY_ARM)


def holder(actor: Actor, column: Any, name: str) -> Label[Any]:
    """A column that says who was given a kit. It is empty unless the actor may know."""
    return (column if sees_holders(actor) else cast(null(), column.type)).label(name)


def kit_rows(work: Work, actor: Actor, *, blinded: bool = False) -> Select[*tuple[Any, ...]]:
    """Only the columns that the actor may see or, if `blinded`, that a blinded person may."""
    secrets = sees_kits_arms(work, actor) and not (blinded and work.protocol(actor.trial).has_blind)
    k = Kit
    columns: list[Any] = [k.code, k.type, k.expiry, k.buffer, k.last_day, k.location, k.notes]
    columns += [k.countries]
    columns += [k.shown_status.label("status"), holder(actor, Subject.identifier, "subject")]
    columns += [holder(actor, Subject.number, "number")]
    columns += [Site.name.label("site"), Site.identifier.label("site_identifier")]
    # An untouched kit has the time of its import, and each arm may have come in its own file.
    changed = k.updated_at if secrets else case((k.subject_id.is_not(None), k.updated_at))
    columns += [changed.label("updated_at"), *[k.arm] * secrets]
    columns += [k.block] * (secrets or blocks_are_public(work, actor.trial))
    columns += [k.batch] * (secrets or not batches_follow_arms(work, actor.trial))
    query = code_list(actor).with_only_columns(*columns).select_from(k)
    return query.outerjoin(Site, Site.id == k.site_id).outerjoin(
        Subject, Subject.id == k.subject_id
    )


def batches_follow_arms(work: Work, trial_id: str) -> bool:
    """Active and placebo are often made as separate batches, which would sort every subject.

    It is settled as kits are added. If it followed later edits, an administrator could put two
    kits in a batch of their own, and learn from the answer whether they share an arm.
    """
    trial = work.trial(trial_id)
    return trial.hide_batches or not work.is_intact(trial)


def blocks_are_public(work: Work, trial_id: str) -> bool:
    """Kits that share a block say something about each other, so the blinded see blocks only if
    the trial file allows it and every block is balanced to the ratio."""
    protocol = work.protocol(trial_id)
    if protocol.pack_first:  # its box is written on each pack
        return True
    if not protocol.kits.show_blocks or len(protocol.kitted) > 1:
        return False
    if not protocol.uses_kits or has_secret_ratios(work, protocol):
        return False
    counts = select(Kit.block, Kit.arm, func.count()).filter_by(trial_id=trial_id)
    blocks: dict[int, Counter[str]] = defaultdict(Counter)
    for block, arm, count in work.session.execute(counts.group_by(Kit.block, Kit.arm)):
        blocks[block][arm] = count
    ratio = Counter(shares(protocol))
    return all(
        len({held[product] / share for product, share in ratio.items()}) == 1
        and held.keys() <= {*ratio, RUN_IN}
        for held in blocks.values()
    )


def shares(protocol: Protocol) -> list[str]:
    """Each open product, as often as it comes in the smallest block that is balanced. Ratios that
    are decimals, or that an analysis will change, are taken as equal."""
    every = Counter(
        product
        for arm in protocol.design.arms
        for period in range(1, protocol.periods + 1)
        if (product := protocol.product(arm.name, period))
        for _ in range(arm.ratio if has_whole_ratios(protocol) else 1)
    )
    common = gcd(*every.values()) if protocol.periods > 1 else 1
    return [product for product, count in every.items() for _ in range(count // common)]

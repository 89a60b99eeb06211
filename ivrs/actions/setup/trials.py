"""A trial's switches and its seed."""

import hmac

from sqlalchemy import select

from ivrs.actions.core.access import Actor, Can, admit
from ivrs.actions.core.audit import audit_change
from ivrs.actions.core.gateway import Work
from ivrs.actions.core.stale import Values, require_unchanged
from ivrs.actions.setup.recovery import keep_off, reopen
from ivrs.errors import Conflict
from ivrs.protocol.catalogue import refusal
from ivrs.store.people import Person
from ivrs.store.randomisations import MAIN
from ivrs.store.sites import Site


def change_settings(
    work: Work,
    actor: Actor,
    *,
    randomising: bool | None = None,
    investigator_edit: bool | None = None,
    reason: str = "",
    seen: Values | None = None,
) -> None:
    actor.require(Can.MANAGE)
    trial = admit(work, actor)
    if randomising:
        require_unclosed(work, trial.id)
    if randomising and trial.recovery is not None:
        reopen(work, actor, reason)
    elif randomising is False and trial.recovery is not None:
        keep_off(work, actor, reason)
    given = {"randomising": randomising, "investigator_edit": investigator_edit}
    after = {name: value for name, value in given.items() if value is not None}
    require_unchanged(seen, {name: getattr(trial, name) for name in given}, after)
    before = {name: getattr(trial, name) for name in after}
    audit_change(work, actor, "change_settings", "settings", before, after, reason)
    for name, value in after.items():
        setattr(trial, name, value)


def require_unclosed(work: Work, trial_id: str) -> None:
    if work.trial(trial_id).closed_at is not None:
        raise refusal(Conflict, "trial_closed")


def seed_of(work: Work, trial_id: str, randomisation: str = MAIN) -> bytes:
    """The trial's seal is what ties this ciphertext to this trial. A further randomisation has
    its own seed, which follows from the trial's. Stored allocations depend on this exact form."""
    work.require_intact(trial := work.trial(trial_id))
    seed = bytes.fromhex(work.keys.decrypt(trial.seed))
    if randomisation == MAIN:
        return seed
    return hmac.digest(seed, f"randomisation {randomisation}".encode(), "sha256")


def languages_in_use(work: Work, trial_id: str) -> tuple[str, ...]:
    """Those of the trial's sites and people."""
    sites = select(Site.language).where(Site.trial_id == trial_id)
    people = select(Person.language).where(Person.trial_id == trial_id)
    return tuple(filter(None, work.session.scalars(sites.union(people))))

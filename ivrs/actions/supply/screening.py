"""Before randomisation: registering a patient, their run-in kits, and failing screening."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta

from sqlalchemy import Select, select

from ivrs.actions.core.access import Actor, Can, admit
from ivrs.actions.core.audit import audit, checked_reason
from ivrs.actions.core.gateway import Work
from ivrs.actions.core.notify import Audience
from ivrs.actions.core.stale import Values, require_unchanged
from ivrs.actions.patients.subjects import existing, folded
from ivrs.actions.setup.randomisations import is_full
from ivrs.actions.setup.recovery import require_reconciled
from ivrs.actions.setup.sites import find_site
from ivrs.actions.setup.trials import require_unclosed
from ivrs.actions.supply import stock
from ivrs.actions.supply.kit_events import change_kits
from ivrs.errors import Conflict, NotFound, Refusal
from ivrs.protocol import Protocol
from ivrs.protocol.answers import keypad, read_subject
from ivrs.protocol.catalogue import refusal
from ivrs.protocol.definition import RUN_IN, RUN_IN_TYPE, Dose
from ivrs.protocol.sections import ScreeningSection
from ivrs.store.kits import Kit
from ivrs.store.screenings import Screening
from ivrs.store.sites import Site
from ivrs.store.subjects import Subject


@dataclass(frozen=True)
class Screened:
    screening: Screening
    kits: Sequence[str] = ()  # the run-in kits that are to be given


def screenings(actor: Actor) -> Select[Screening]:
    actor.require(Can.VIEW)
    query = select(Screening).where(Screening.trial_id == actor.trial)
    return query if actor.sites is None else query.where(Screening.site_id.in_(actor.sites))


def target(screening: Screening) -> str:
    return f"screening {screening.identifier}"


def _rules(work: Work, actor: Actor) -> ScreeningSection:
    actor.require(Can.RANDOMISE)
    admit(work, actor)
    if (rules := work.protocol(actor.trial).screening) is None:
        raise Refusal("This trial has no [screening] table.")
    return rules


def latest(
    work: Work, trial_id: str, identifier: str, site: Site | None = None
) -> Screening | None:
    """At any site. At the `site`, a number that differs only in punctuation is the same one."""
    rows = select(Screening).filter_by(trial_id=trial_id).order_by(Screening.id.desc())
    rows = rows.execution_options(populate_existing=True)
    work.session.flush()
    found = work.session.scalar(rows.filter_by(folded=folded(identifier)).limit(1))
    if found is None and site is not None:
        alike = work.session.scalars(rows.filter_by(keypad=keypad(identifier), site_id=site.id))
        found = next((s for s in alike if _bare(s.identifier) == _bare(identifier)), None)
    work.require_intact(*filter(None, [found]))
    return found


def _bare(identifier: str) -> str:
    return "".join(filter(str.isalnum, folded(identifier)))


def in_screening(
    work: Work, actor: Actor, identifier: str, site: Site | None = None
) -> Screening | None:
    found = latest(work, actor.trial, identifier, site)
    if found is None or found.status != "screening":
        return None
    if not actor.covers(found.site_id):
        raise refusal(Conflict, "screened_elsewhere", "subject", subject=found.identifier)
    return found


def _require_in_screening(work: Work, actor: Actor, identifier: str) -> Screening:
    if (found := in_screening(work, actor, identifier)) is None:
        raise refusal(NotFound, "not_screening", "subject", subject=identifier)
    return found


def require_registrable(work: Work, actor: Actor, site: Site, identifier: str) -> None:
    require_reconciled(work, actor.trial)
    if subject := existing(work, actor.trial, identifier):
        raise refusal(Conflict, "screening_over", "subject", subject=subject.identifier)
    require_unclosed(work, actor.trial)
    if not work.trial(actor.trial).randomising:
        raise refusal(Conflict, "randomisation_off")
    if is_full(work, work.protocol(actor.trial)):
        raise refusal(Conflict, "limit_reached")
    if not site.recruiting:
        raise refusal(Conflict, "site_closed", "site", site=site.name)


def register(work: Work, actor: Actor, site: str, identifier: str) -> Screened:
    """With any run-in kits. Somebody who is in screening already gets their present kits again."""
    rules = _rules(work, actor)
    actor.require_present()
    place = find_site(work, actor, site)
    identifier = read_subject(work.protocol(actor.trial), identifier)
    if earlier := in_screening(work, actor, identifier, place):
        if earlier.site_id != place.id:
            raise refusal(Conflict, "screened_elsewhere", "subject", subject=earlier.identifier)
        return Screened(earlier, run_in_kits(work, earlier))
    require_registrable(work, actor, place, identifier)
    screening = Screening(
        trial_id=actor.trial,
        identifier=identifier,
        folded=folded(identifier),
        keypad=keypad(identifier),
        site_id=place.id,
        site=place,
        status="screening",
        at=work.now,
        by=actor.name,
        reason="",
        requests=[],
    )
    work.session.add(screening)
    work.session.flush()
    kits = _give(work, actor, screening, rules.run_in, "Run-in")
    after = {"site": place.identifier, **({"kits": kits} if kits else {})}
    audit(work, actor, "register", target(screening), after=after)
    return Screened(screening, kits)


def replace_run_in(
    work: Work,
    actor: Actor,
    identifier: str,
    request: str | None = None,
    *,
    seen: Values | None = None,
) -> Screened:
    """New run-in kits in place of the present ones, which are marked as lost."""
    rules = _rules(work, actor)
    actor.require_present()
    screening = _require_in_screening(work, actor, identifier)
    if request in screening.requests:
        return Screened(screening, run_in_kits(work, screening))
    if not rules.run_in:
        raise refusal(Conflict, "needs_no_kit", subject=screening.identifier)
    require_reconciled(work, actor.trial)
    require_unchanged(seen, kits_so_far(work, screening))
    old = {kit.id: kit.code for kit in _held(work, screening) if kit.status == "Dispensed"}
    name = target(screening)

    def mark_lost() -> None:
        change_kits(work, actor, "updated", list(old), {"status": "Lost"}, "Replaced")

    def record_loss() -> None:
        mark_lost()
        audit(work, actor, "update_kits", name, after={"lost": list(old.values())})

    try:
        kits = _give(work, actor, screening, rules.run_in, "Run-in, replaced")
    except Conflict as none_left:  # the old kit must not be named again, though nothing replaces it
        raise work.on_record(none_left, record_loss) if old else none_left from None
    mark_lost()
    screening.requests = [*screening.requests, *filter(None, [request])]
    after = {"kits": kits, "replaces": list(old.values())}
    audit(work, actor, "replace_run_in", name, after=after)
    return Screened(screening, kits)


def fail(work: Work, actor: Actor, identifier: str, reason: str) -> Screened:
    """They cannot be randomised, unless they are registered again."""
    _rules(work, actor)
    actor.require_present()
    screening, reason = _require_in_screening(work, actor, identifier), checked_reason(reason)
    screening.status, screening.ended_at, screening.reason = "failed", work.now, reason
    audit(work, actor, "fail_screening", target(screening), reason=reason)
    return Screened(screening)


def _held(work: Work, screening: Screening) -> list[Kit]:
    own = select(Kit).filter_by(trial_id=screening.trial_id, site_id=screening.site_id)
    own = own.filter_by(screening_id=screening.id).execution_options(populate_existing=True)
    return list(work.session.scalars(own.order_by(Kit.code)))


def kits_so_far(work: Work, screening: Screening) -> dict[str, int]:
    """For `seen`: a colleague may meanwhile have replaced the same kit."""
    return {"kits_given": len(_held(work, screening))}


def run_in_kits(work: Work, screening: Screening) -> list[str]:
    """Those that the patient may take now."""
    today = screening.site.local(work.now).date()
    return [
        kit.code
        for kit in (_held(work, screening) if screening.status == "screening" else ())
        if kit.status == "Dispensed" and kit.expiry and today < kit.expiry and work.is_intact(kit)
    ]


def _give(work: Work, actor: Actor, screening: Screening, count: int, why: str) -> list[str]:
    if not count:
        return []
    protocol, site = work.protocol(actor.trial), screening.site
    kits = stock.candidates(work, protocol, site, Dose(count, RUN_IN_TYPE), [RUN_IN])[RUN_IN][
        :count
    ]
    if len(kits) < count:
        alerts = stock.stock_alerts(Audience(work, protocol, site), "stock_no_run_in")
        raise work.on_record(refusal(Conflict, "no_run_in"), lambda: work.send(alerts))
    taken = {"status": "Dispensed", "screening_id": screening.id, "site_id": site.id}
    change_kits(work, actor, "dispensed", [kit.id for kit in kits], taken, why)
    return sorted(kit.code for kit in kits)


def require_screened(work: Work, protocol: Protocol, identifier: str, site: Site) -> None:
    """Whether the patient may now be randomised at this site."""
    if protocol.screening is None:
        return
    found = latest(work, protocol.id, identifier, site)
    if found is None or found.status == "randomised":
        raise refusal(Conflict, "not_registered", "subject", subject=identifier)
    if found.status == "failed":
        raise refusal(Conflict, "failed_screening", "subject", subject=identifier)
    if found.site_id != site.id:
        raise refusal(Conflict, "screened_elsewhere", "subject", subject=identifier)
    first = site.local(found.at).date() + timedelta(days=protocol.screening.days)
    if site.local(work.now).date() < first:
        raise refusal(Conflict, "run_in_short", "subject", subject=identifier, day=str(first))


def conclude(work: Work, subject: Subject) -> None:
    """The patient has been randomised, however that came about."""
    found = latest(work, subject.trial_id, subject.identifier, subject.site)
    if found is not None and found.status != "randomised":
        found.status, found.ended_at, found.subject_id = "randomised", work.now, subject.id

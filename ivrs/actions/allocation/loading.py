"""Loading a trial file, and amending it, which may begin a new period."""

import difflib
import secrets
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import engine
from ivrs.actions.allocation import caps
from ivrs.actions.allocation.envelopes import unopened, withdraw_all
from ivrs.actions.core.access import Actor, Can, admit, operator
from ivrs.actions.core.audit import audit, checked_reason
from ivrs.actions.core.blinding import mixed_roles
from ivrs.actions.core.gateway import Work, version_seal
from ivrs.actions.setup.commitment import commit_seed
from ivrs.actions.setup.lines import check_lines, set_lines
from ivrs.actions.setup.randomisations import begin_periods, first_versions, has_begun, number_arms
from ivrs.errors import Conflict, Problems, Refusal
from ivrs.protocol import Protocol, parse_protocol
from ivrs.protocol.changes import (
    changed_keys,
    changes_to_allocation,
    incompatibilities,
    only_ratios_differ,
    period_changes,
    refused_changes,
)
from ivrs.store.randomisations import MAIN
from ivrs.store.trials import Trial, TrialVersion


@dataclass(frozen=True)
class Loaded:
    protocol: Protocol
    version: int
    changed: bool
    difference: str = ""  # against the version before, so not for the blinded
    consequences: tuple[str, ...] = ()


def check_trial(text: str) -> Protocol:
    """The trial file, provided that it can run on this machine."""
    protocol = parse_protocol(text)
    methods = (part.design.method for part in protocol.parts.values())
    if missing := [each for method in methods for each in engine.missing_functions(method)]:
        raise Problems(f"{key}: {message}" for key, message in missing)
    return protocol


def load_trial(
    work: Work, text: str, reason: str = "", *, seed: bytes | None = None, new_period: bool = False
) -> Loaded:
    """Store a trial file as a new version. `seed` is for rehearsals that must repeat. Only with
    `new_period` can it change the arms, ratios, factors or kind of method of a running trial."""
    protocol = check_trial(text)
    check_lines(work, protocol)
    actor = operator(protocol.id)
    if work.session.get(Trial, protocol.id) is not None:
        return _amend(work, actor, protocol, text, reason, new_period)
    secret = work.keys.encrypt((seed or secrets.token_bytes(32)).hex())
    work.session.add(Trial(id=protocol.id, version=0, seed=secret))
    work.session.flush()
    version = _add_version(work, actor, protocol, text, reason, [], ())
    commit_seed(work, actor, late=False)
    return Loaded(protocol, version, True)


def replace_ratios(work: Work, actor: Actor, text: str, reason: str, version: int) -> Loaded:
    """For the statistician, after an interim analysis: `version` of the trial file, with new
    ratios and no other change. Each randomisation whose ratios differ begins a period."""
    actor.require(Can.DESIGN)
    actor.require_present()
    if admit(work, actor).version != version:
        raise Conflict("The trial file has changed since you opened it. Open it again.")
    old, new = work.protocol(actor.trial), check_trial(text)
    changed = period_changes(old, new)
    if not only_ratios_differ(old, new):
        raise Refusal("Only ratios can be changed here. Ask the operator to load any other change.")
    if not changed or any(new.part(name).method.kind != "simple" for name in changed):
        raise Refusal('Change the ratios of a randomisation that has kind = "simple".')
    return _amend(work, actor, new, text, checked_reason(reason), True)


def _amend(
    work: Work, actor: Actor, new: Protocol, text: str, reason: str, new_period: bool
) -> Loaded:
    trial, old = work.lock(new.id), work.protocol(new.id)
    old_text = work.session.get_one(TrialVersion, (trial.id, trial.version)).text
    if text == old_text:
        return Loaded(new, trial.version, False)
    if trial.closed_at is not None and (fixed := changes_to_allocation(old, new)):
        raise Problems(f"{key}: cannot change, because the trial is closed." for key in fixed)
    begun = has_begun(work, trial.id)
    problems = refused_changes(old, new) if begun else []
    if new.has_blind and not old.has_blind:
        problems = problems or [f"blinding: {problem}" for problem in mixed_roles(work, trial.id)]
    if problems:
        raise Problems(problems)
    names = (f"version {trial.version}", f"version {trial.version + 1}")
    lines = difflib.unified_diff(old_text.split("\n"), text.split("\n"), *names, lineterm="", n=2)
    difference, periods = "\n".join(lines), period_changes(old, new) if begun else {}
    outdated = bool(unopened(work, trial.id)) and (MAIN in periods or _narrows(old, new))
    follows = [
        line for name in periods for line in _consequences(work, old.part(name), new.part(name))
    ]
    follows += ["Every sealed emergency envelope is withdrawn, and its site is told."] * outdated
    if periods and not new_period:
        remedy = "It can change in a new period. With --new-period, this will happen:"
        raise Problems([*incompatibilities(old, new), remedy, *follows])
    if not reason.strip():
        raise Problems(
            [difference, *follows, 'This changes a stored trial. Say why, with --reason "...".']
        )
    reason = checked_reason(reason)
    version = _add_version(work, actor, new, text, reason, changed_keys(old, new), periods)
    if outdated:
        withdraw_all(work, operator(trial.id), reason)
    if caps.may_differ(old, new):
        caps.recount(work, new)
    return Loaded(new, version, True, difference, tuple(follows))


def _narrows(old: Protocol, new: Protocol) -> bool:
    """Whether an envelope that was right for any patient might no longer be."""
    return [arm.only_if for arm in old.arms] != [arm.only_if for arm in new.arms]


def _consequences(work: Work, old: Protocol, new: Protocol) -> Iterator[str]:
    where = f" of {new.randomisation}" * bool(new.whole.randomisations)
    yield (
        f"Period {len(first_versions(work, old)) + 1}{where} begins, with "
        f"{', '.join(new.open_arms)}. Its balance starts from zero, and open blocks are left."
    )
    for arm in new.arm_names:
        if arm in new.open_arms and arm not in old.open_arms:
            yield f"{arm} opens." + " No site can give it until it has its kits." * new.uses_kits
        elif arm in old.open_arms and arm not in new.open_arms:
            yield f"{arm} closes. Its subjects keep their allocation, kits and code-breaks."
    yield "A call or a form that is under way must start again."
    if new.method.kind == "list":
        yield "Nobody can be randomised in it until a new list has been imported."


def _add_version(
    work: Work,
    actor: Actor,
    protocol: Protocol,
    text: str,
    reason: str,
    changed: list[str],
    anew: Collection[str],
) -> int:
    trial = work.lock(protocol.id)
    trial.version += 1
    set_lines(work, protocol)
    periods = begin_periods(work, protocol, trial.version, anew)
    number_arms(work, protocol)
    row = TrialVersion(
        trial_id=trial.id, number=trial.version, text=text, loaded_at=work.now, reason=reason
    )
    row.seal = version_seal(work.keys, row)
    work.session.add(row)
    after: dict[str, object] = {"version": trial.version, "changed": changed}
    after |= {"periods": periods} if periods not in ({}, {MAIN: 1}) else {}
    audit(work, actor, "load_trial", f"version {trial.version}", after=after, reason=reason)
    return trial.version

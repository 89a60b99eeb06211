"""The design in plain words. Whatever would help to guess an allocation needs Can.DESIGN."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from datetime import datetime
from decimal import Decimal

from sqlalchemy import select

from ivrs.actions.core.access import Actor, Can
from ivrs.actions.core.gateway import Work
from ivrs.actions.setup.randomisations import as_in_period, first_versions, has_secret_ratios
from ivrs.protocol import Protocol
from ivrs.protocol.changes import changed_keys
from ivrs.protocol.conditions import describe
from ivrs.protocol.definition import MAIN, Dose
from ivrs.protocol.designs import ratios_of
from ivrs.protocol.lines import all_lines
from ivrs.protocol.questions import Question
from ivrs.protocol.sections import Condition, KitRule
from ivrs.store.trials import TrialVersion

_METHODS = {
    "minimisation": "Minimisation, which favours the arm that best balances the factors so far.",
    "blocks": "Random permuted blocks within each stratum.",
    "list": "A prepared list, used in order within each stratum.",
    "simple": "Simple randomisation, by the ratio alone.",
    "big_stick": "The big stick, which keeps each stratum's arms within a limit of each other.",
    "maximal": "The maximal procedure, which keeps each stratum's arms within a limit.",
    "block_urn": "The block urn, which keeps each stratum's arms within a limit of each other.",
    "mass_urn": "The mass-weighted urn, which favours arms that are behind in the stratum.",
    "urn": "Wei's urn, which favours arms that are behind in the stratum.",
    "sufficient_balance": "Minimal sufficient balance: by ratio, until a factor is out of balance.",
}
_SHORTAGES = {
    "refuse": "Randomisation is refused unless the site has kits of every arm.",
    "no_kit": "The subject is randomised without a kit, and flagged until they are given one.",
    "force": "The subject is given an arm that is in stock, and the first choice is recorded.",
}
_BLINDING = {
    "open": "Open-label",
    "single": "Single-blind: the site is told the arm, and the patient is not",
    "double": "Double-blind",
}
_PER = {"trial": "In the whole trial", "site": "At each site", "country": "In each country"}
_SECRET = "Seen by the statistician alone."
_NUMBERING = {"per_site": "Given in order at each site.", "per_trial": "Given in order."}


@dataclass(frozen=True)
class Version:
    number: int
    loaded_at: datetime
    reason: str
    changed: list[str]
    text: str | None


def _lines(protocol: Protocol) -> str:
    if protocol.phone is None:
        return "There is no line. The trial works on the web and by the API."
    lines = (
        f"{line.number} (for {', '.join(line.countries)})" if line.countries else line.number
        for line in all_lines(protocol)
    )
    return f"{', '.join(lines)}. Texts start with “{protocol.id}”."


def in_plain_words(work: Work, actor: Actor, randomisation: str = MAIN) -> list[tuple[str, str]]:
    """What holds for the whole trial comes with the main randomisation."""
    actor.require(Can.OVERSEE)
    part, secrets = work.protocol(actor.trial).part(randomisation), actor.can(Can.DESIGN)
    limit, main = part.limit, part.section is None
    facts = [
        *([("Phone", _lines(part))] if main else _entry(part)),
        (
            "Signing in",
            "A registered mobile needs only a PIN" * (main and part.call.skip_number),
        ),
        ("Blinding", _BLINDING[part.blinding]),
        *_arms(part, ratios=secrets or not has_secret_ratios(work, part)),
        ("Method", _METHODS[part.method.kind]),
        ("Method's settings", _settings(part) if secrets else _SECRET),
        *_factors(part, secrets),
        *_periods(work, part, secrets),
        *((f"Eligibility: {c.name}", _only_if(part, c.only_if)) for c in part.eligibility),
        ("Target", f"{part.target:,} subjects" if part.target else ""),
        ("Limit", f"{limit:,} subjects, not counting those in error" if limit else "None"),
        *_caps(part),
        *(_subjects(part) if main else ()),
        *_supply(part),
        *_schedule(part),
        *(_unblinding(part) if main and part.has_blind else ()),
        ("Helpline", (part.helpline or "") * main),
    ]
    return [(name, text) for name, text in facts if text]


def _only_if(part: Protocol, condition: Condition) -> str:
    return f"Only if {describe(part.in_view, condition)}." if condition else ""


def _entry(part: Protocol) -> Iterator[tuple[str, str]]:
    """How a subject comes into a further randomisation."""
    section = part.section
    assert section is not None
    within = f", within {section.within_days} days" * (section.within_days is not None)
    later = f"At a later call than {section.after}{within}"
    yield "Made", f"In the same call as {section.together}" if part.joins else later
    yield "Who enters", _only_if(part, section.only_if)
    yield "Closed", "Nobody more can enter it." * section.closed


def _ratio(part: Protocol, own: Mapping[str, int | Decimal] | None = None) -> str:
    ratios = own or ratios_of(part)
    return ":".join(str(ratios[name]) for name in sorted(part.open_arms))


def _arms(part: Protocol, *, ratios: bool) -> Iterator[tuple[str, str]]:
    """By name, so that the order gives away nothing of the trial file's."""
    names = ", ".join(sorted(part.open_arms))
    yield "Arms", f"{names}, in the ratio {_ratio(part)}" if ratios else names
    if not ratios:
        yield "Ratios", _SECRET
    for stratum in part.ratios if ratios else ():
        yield f"Ratio, if {describe(part.in_view, stratum.only_if)}", _ratio(part, stratum.arms)
    for arm in sorted(part.arms, key=lambda arm: arm.name):
        rules = ["Nobody is randomised unless it is available."] * arm.required
        rules += [_only_if(part, arm.only_if)] * bool(arm.only_if)
        yield f"Arm: {arm.name}", "Closed. Its subjects keep it." if arm.closed else " ".join(rules)


def period_starts(work: Work, part: Protocol) -> list[datetime]:
    return [
        work.session.get_one(TrialVersion, (part.id, version)).loaded_at
        for version in first_versions(work, part)
    ]


def _periods(work: Work, part: Protocol, secrets: bool) -> Iterator[tuple[str, str]]:
    days = [f"{start.day} {start:%b %Y, %H:%M}" for start in period_starts(work, part)]
    for number, start in enumerate(days, 1) if len(days) > 1 else ():
        then = as_in_period(work, part, number)
        end = f" to {days[number]}" if number < len(days) else ""
        arms = ", ".join(sorted(then.open_arms)) + f", in the ratio {_ratio(then)}" * secrets
        factors = ", ".join(factor.name for factor in then.factors) or "none"
        design = f"Method: {then.method.kind}. Factors: {factors}."
        yield f"Period {number}", f"From {start}{end} UTC. Arms: {arms}. {design}"


def _caps(part: Protocol) -> Iterator[tuple[str, str]]:
    for cap in part.caps:
        who = f" for whom {describe(part.in_view, cap.only_if)}" * bool(cap.only_if)
        yield f"Cap: {cap.name}", f"{_PER[cap.per]}, at most {cap.limit:,} subjects{who}."


def _subjects(protocol: Protocol) -> Iterator[tuple[str, str]]:
    subject = protocol.subject
    typed = f"Typed in, to match {subject.pattern}"
    yield "Subject numbers", _NUMBERING.get(subject.numbering or "", typed)
    yield "Duplicate check", ", ".join(protocol.question(n).title() for n in subject.duplicates)
    if subject.siblings:
        yield "Siblings", "A twin is given the first one's arm, with no draw."


def _settings(protocol: Protocol) -> str:
    settings = asdict(protocol.design.method).items()
    return "; ".join(
        f"{name} {', '.join(map(str, value)) if isinstance(value, tuple) else value}"
        for name, value in settings
        if value is not None
    )


def _factors(protocol: Protocol, secrets: bool) -> Iterator[tuple[str, str]]:
    weighted = secrets and protocol.method.kind == "minimisation"
    for factor in protocol.factors:
        other = "Its value, with no cuts" if protocol.is_numeric(factor) else f"Each {factor.name}"
        names = protocol.levels_of(factor) or (other,)
        levels = ", ".join(sorted(names) if factor.name not in protocol.in_view else names)
        yield f"Factor: {factor.name}", levels + f" (weight {factor.weight})" * weighted
    for scope in protocol.levelled[len(protocol.factors) :] if secrets else ():
        yield f"Scope: {scope.name}", ", ".join(protocol.levels_of(scope) or ())


def _supply(protocol: Protocol) -> Iterator[tuple[str, str]]:
    kits = protocol.kits
    if protocol.pack_first:
        yield "Packs", "The clinician takes the lowest pack in the box, and reports it afterwards."
    elif protocol.uses_kits:
        then = "at random" + " from the lowest block" * (not kits.show_blocks)
        yield "Kits", f"{_dose(kits.count, kits.type)} at a time: the first to expire, {then}"
        yield from _rules("Kits", kits.rules, protocol.default_dose())
        yield "Short of kits", _SHORTAGES[kits.shortage]
    elif protocol.blinded:
        yield "Supply", "The site's pharmacist is sent the arm, and prepares the dose."
    if supply := protocol.supply:
        places = {"Resupply": supply} | {
            f"Resupply of site {s}": supply.at(s) for s in supply.sites
        }
        for name, at in places.items():
            levels = f"To {at.resupply} doses of each arm, before any could fall under {at.trigger}"
            yield name, f"{levels}. Delivery takes {at.lead_days} days."


def _rules(name: str, rules: Sequence[KitRule], usual: Dose) -> Iterator[tuple[str, str]]:
    for rule in rules:
        ends = [f"{w} {v}" for w, v in (("from", rule.min), ("under", rule.below)) if v]
        yield (
            f"{name}, if {rule.question} is {rule.answer or ' and '.join(ends)}",
            str(usual.changed_by(rule)),
        )


def _schedule(protocol: Protocol) -> Iterator[tuple[str, str]]:
    if screening := protocol.screening:
        wait = f", at least {screening.days} days before randomisation" * bool(screening.days)
        yield (
            "Screening",
            f"Each patient is registered first{wait}. Run-in kits: {screening.run_in}.",
        )
    for arm in protocol.arms:
        if arm.sequence or not arm.kits:
            yield f"Kits of {arm.name}", ", then ".join(arm.sequence) or "None"
    for visit in protocol.visits:
        period = f", in period {protocol.period_of(visit)}" * (protocol.periods > 1)
        dose = protocol.default_dose(visit)
        yield visit.name, f"Day {visit.day}, give or take {visit.window}{period}. Kits: {dose}."
        yield from _rules(visit.name, visit.rules, dose)


def _unblinding(protocol: Protocol) -> Iterator[tuple[str, str]]:
    unblinding = protocol.unblinding
    who = (
        "Administrators and unblinders"
        + ", and the site's investigators" * unblinding.investigators
    )
    yield "Unblinding is ordered by", who
    if unblinding.tell_caller:
        yield "Whoever orders it", "May choose to be told the treatment"
    if unblinding.by_treatment:
        yield "A code-break", "Can tell one treatment alone"
    if unblinding.ring:
        yield "A designated person", "Is rung first, and hears the treatment after their PIN"


def _dose(count: int, kind: str) -> str:
    return f"{count} of type {kind}" if kind else str(count)


def question_rules(question: Question) -> tuple[str, str]:
    """The answers that it takes, and those that leave a patient eligible."""

    ago = f" {question.counts} ago" * (question.counts != "years")

    def between(low: object, high: object) -> str:
        ends = [
            f"{word} {end}{ago * isinstance(end, Decimal)}"
            for word, end in (("from", low), ("up to", high))
            if end is not None
        ]
        aged = question.dated and not ago and Decimal in (type(low), type(high))
        return " ".join(["aged"] * aged + ends)

    kind = "Date and time" if question.type == "datetime" else question.type.capitalize()
    takes = f"{kind} {between(question.min, question.max)}".strip()
    if ago and ago not in takes:
        takes += f", counted in {question.counts}"
    eligible = between(question.eligible.min, question.eligible.max) if question.eligible else ""
    return ", ".join(question.options) or takes, " or ".join(question.require) or eligible


def asked_if(part: Protocol, question: Question) -> str:
    """Empty if everybody is asked."""
    return describe(part.in_view, question.only_if)


def versions(work: Work, actor: Actor) -> list[Version]:
    """The latest first."""
    actor.require(Can.OVERSEE)
    rows = select(TrialVersion).filter_by(trial_id=actor.trial).order_by(TrialVersion.number.desc())
    found = []
    for row in work.session.scalars(rows).all():
        before = work.protocol(actor.trial, max(row.number - 1, 1))
        changed = changed_keys(before, work.protocol(actor.trial, row.number))
        text = row.text if actor.can(Can.DESIGN) else None
        found.append(Version(row.number, row.loaded_at, row.reason, changed, text))
    return found

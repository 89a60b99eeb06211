"""The workbook's first sheet: the design, in each version of the trial file."""

import dataclasses
from collections.abc import Iterator, Sequence

from ivrs.actions.oversight.entrants import arms_vary
from ivrs.actions.setup.randomisations import arms_of, first_versions, period_of
from ivrs.files.datasets import Dataset, Field, as_text
from ivrs.files.exports.view import View
from ivrs.protocol import Protocol
from ivrs.protocol.conditions import describe
from ivrs.protocol.designs import ratios_of
from ivrs.store.trials import TrialVersion

_Settings = Iterator[tuple[str, object]]


def configuration(view: View) -> Dataset:
    """A further randomisation's settings start with its name."""
    fields = [Field("version", "Version", "whole"), Field("setting", ""), Field("value", "")]
    vary, rows = arms_vary(view.work, view.actor.trial), []
    for version, protocol in enumerate(view.versions, 1):
        for name, part in protocol.parts.items():
            numbered = arms_of(view.work, part.id, name) if vary else []
            found = [*_method(part), *_arms(part, numbered), *_factors(part), *_rules(part)]
            found = [*_place(part), *found, *(_period(view, part, version) if vary else ())]
            lead = f"{name}: " if part.section else ""
            rows += [[str(version), lead + setting, as_text(value)] for setting, value in found]
    return Dataset("Configuration", fields, rows)


def _place(part: Protocol) -> _Settings:
    if (section := part.section) is None:
        yield "Trial", f"{part.name} ({part.id})"
        return
    yield "Made with" if part.joins else "Made after", section.after or section.together
    if section.within_days is not None:
        yield "Within days", section.within_days
    if section.only_if:
        yield "Only if", describe(part.in_view, section.only_if)
    if section.closed:
        yield "Closed", True


def _period(view: View, part: Protocol, version: int) -> _Settings:
    firsts = first_versions(view.work, part)
    if period := period_of(firsts, version):
        first = view.work.session.get_one(TrialVersion, (part.id, firsts[period - 1]))
        yield "Period", period
        yield "Period began", first.loaded_at


def _method(part: Protocol) -> _Settings:
    yield "Blinding", part.blinding
    yield "Limit", part.limit
    yield "Method", part.method.kind
    for name, value in dataclasses.asdict(part.design.method).items():
        if value not in (None, ()):
            shown = ", ".join(map(str, value)) if isinstance(value, tuple) else value
            yield f"Method: {name}", shown
    for scope in part.levelled[len(part.factors) :]:
        yield "Method: scope's levels", ", ".join(part.levels_of(scope) or ())


def _arms(part: Protocol, numbered: Sequence[str]) -> _Settings:
    """By their numbers in the exports. A draft may have had arms that never got one."""
    order = numbered if {*part.arm_names} <= {*numbered} else part.arm_names
    ratios, sections = ratios_of(part), {arm.name: arm for arm in part.arms}
    for name in sorted(ratios, key=order.index):
        title, arm = f"Arm {order.index(name) + 1}", sections.get(name)
        yield title, name
        yield (
            (f"{title}: closed", True) if arm and arm.closed else (f"{title}: ratio", ratios[name])
        )
        if arm and arm.required:
            yield f"{title}: required", True
        if arm and arm.only_if:
            yield f"{title}: only if", describe(part.in_view, arm.only_if)
    for stratum in part.ratios:
        shares = ", ".join(f"{name} {ratio}" for name, ratio in stratum.arms.items())
        yield f"Ratios if {describe(part.in_view, stratum.only_if)}", shares


def _factors(part: Protocol) -> _Settings:
    for factor in part.factors:
        other = "its value" if part.is_numeric(factor) else "any"
        yield f"Factor {factor.name}: weight", factor.weight
        yield f"Factor {factor.name}: levels", ", ".join(part.levels_of(factor) or [other])


def _rules(part: Protocol) -> _Settings:
    for question in part.questions:
        if question.only_if:
            yield f"Question {question.name}: only if", describe(part.in_view, question.only_if)
        if question.counts != "years":
            yield f"Question {question.name}: counts", question.counts
    for criterion in part.eligibility:
        yield f"Eligibility: {criterion.name}", describe(part.in_view, criterion.only_if)
    for cap in part.caps:
        yield f"Cap {cap.name}: limit per {cap.per}", cap.limit
        if cap.only_if:
            yield f"Cap {cap.name}: only if", describe(part.in_view, cap.only_if)
    if part.subject.siblings and part.section is None:
        yield "Siblings share an arm", True

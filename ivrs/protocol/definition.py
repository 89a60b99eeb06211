"""What follows from a trial file, for one randomisation and for one subject.

A Protocol is the trial as its main randomisation sees it. Each further one is a Part: a Protocol
with its own arms, questions, method, blinding and kits.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property
from typing import Self, cast

import engine
from ivrs.errors import Conflict
from ivrs.protocol import designs, measures
from ivrs.protocol.catalogue import refusal
from ivrs.protocol.conditions import Facts, holds, named_in
from ivrs.protocol.questions import Question
from ivrs.protocol.sections import Condition, FactorSection, KitRule, KitsSection, VisitSection
from ivrs.protocol.trial_file import Language as Language
from ivrs.protocol.trial_file import Phone as Phone
from ivrs.protocol.trial_file import RandomisationSection, TrialFile
from ivrs.protocol.trial_file import international as international
from ivrs.protocol.trial_file import language_tag as language_tag

MAIN = "main"  # the name of a trial's first randomisation
PLACES = ("site", "country")
RUN_IN, RUN_IN_TYPE = "Run-in", "run-in"  # what a run-in kit holds, and its type
NOT_ASKED, NOT_RANDOMISED = "Not asked", "Not randomised"  # levels of a factor


@dataclass(frozen=True)
class Dose:
    """What one dispensing hands over."""

    count: int
    type: str

    def changed_by(self, other: KitRule | VisitSection) -> "Dose":
        return Dose(other.count or self.count, other.type or self.type)

    def __str__(self) -> str:
        return f"{self.count} of type {self.type}" if self.type else str(self.count)


class Protocol(TrialFile):
    def __eq__(self, other: object) -> bool:
        """By its keys. What has been worked out from them refers back to it."""
        return isinstance(other, Protocol) and all(
            getattr(self, name) == getattr(other, name) for name in TrialFile.model_fields
        )

    def __copy__(self) -> Self:
        """Without what has been worked out, since a copy is made in order to differ."""
        values = {name: getattr(self, name) for name in type(self).model_fields}
        return cast(Self, type(self).model_construct(set(self.model_fields_set), **values))

    @property
    def randomisation(self) -> str:
        return MAIN

    @property
    def whole(self) -> "Protocol":
        return self

    @property
    def anchor(self) -> "Protocol | None":
        """The randomisation that this one comes after, or is made with."""
        return None

    @property
    def section(self) -> RandomisationSection | None:
        return None

    @cached_property
    def parts(self) -> dict[str, "Protocol"]:
        """Every randomisation of the trial by name, the main one first."""
        if self.whole is not self:
            return self.whole.parts
        return {MAIN: self} | {each.name: Part.of(self, each) for each in self.randomisations}

    def part(self, name: str | None) -> "Protocol":
        return self.parts[name or MAIN]

    @property
    def joins(self) -> bool:
        """Whether it is made in the same call as its anchor."""
        return self.section is not None and self.section.together is not None

    @property
    def is_closed(self) -> bool:
        return self.section is not None and self.section.closed

    @cached_property
    def group(self) -> tuple["Protocol", ...]:
        """This randomisation, and the open ones that are made with it, in order."""
        found = {self.randomisation: self}
        for name, part in self.parts.items():
            if part.joins and not part.is_closed and part.anchor:
                found |= {name: part} if part.anchor.randomisation in found else {}
        return tuple(found.values())

    @cached_property
    def later(self) -> tuple["Protocol", ...]:
        """The trial's open randomisations that are made at a call of their own."""
        return tuple(p for p in self.parts.values() if p.anchor and not (p.joins or p.is_closed))

    @property
    def blinded(self) -> bool:
        """Of this randomisation. In a single-blind one, the site is told the arm."""
        return self.blinding == "double"

    @property
    def has_blind(self) -> bool:
        """Of the trial: whether any of its randomisations is blinded."""
        return any(part.blinded for part in self.parts.values())

    @property
    def has_kits(self) -> bool:
        return bool(self.kitted)

    @cached_property
    def kitted(self) -> tuple["Protocol", ...]:
        """The trial's randomisations that have kits. No two share a type or a product."""
        return tuple(part for part in self.parts.values() if part.uses_kits)

    @property
    def uses_kits(self) -> bool:
        """An open trial has them only if its file has a [kits] table."""
        return self.kits.supply != "pharmacy" and (self.blinded or "kits" in self.model_fields_set)

    @property
    def pack_first(self) -> bool:
        """The clinician takes the next pack from a box, and reports it afterwards."""
        return self.kits.supply == "packs"

    @property
    def periods(self) -> int:
        """Of treatment. Only a crossover has more than one."""
        return max((len(arm.sequence) for arm in self.arms), default=0) or 1

    def product(self, arm: str, period: int | None = 1) -> str | None:
        """What the arm's kits hold in that period: its own name, except in a crossover. None if
        it has no kits."""
        section = next((each for each in self.arms if each.name == arm), None)
        if section is not None and not section.kits:
            return None
        return section.sequence[(period or 1) - 1] if section and section.sequence else arm

    def sequence_of(self, arm: str) -> str:
        """A crossover's treatments, period by period. An arm's name may not say what they are."""
        return ", ".join(f"{n}: {self.product(arm, n)}" for n in range(1, self.periods + 1))

    def products_of(self, arm: str) -> set[str | None]:
        return {self.product(arm, period) for period in range(1, self.periods + 1)}

    @cached_property
    def products(self) -> tuple[str, ...]:
        """All that a randomised subject's kit can hold."""
        periods = range(1, self.periods + 1)
        every = (self.product(arm, period) for period in periods for arm in self.arm_names)
        return tuple(dict.fromkeys(filter(None, every)))

    @cached_property
    def open_products(self) -> tuple[str, ...]:
        """Those that a new patient could be given."""
        given = set[str | None]().union(*map(self.products_of, self.open_arms))
        return tuple(product for product in self.products if product in given)

    def holding(self, product: str) -> "Protocol | None":
        """The randomisation whose kits hold it. A run-in kit has none."""
        return next((part for part in self.kitted if product in part.products), None)

    @property
    def contents(self) -> tuple[str, ...]:
        """All that the code list's `arm` column can say."""
        screening = self.whole.screening
        products = [product for part in self.kitted for product in part.products]
        return (*products, *[RUN_IN] * bool(screening and screening.run_in))

    def visit(self, name: str | None) -> VisitSection | None:
        return next((visit for visit in self.visits if visit.name == name), None)

    def period_of(self, visit: VisitSection | None) -> int:
        so_far = self.visits[: self.visits.index(visit) + 1] if visit else ()
        return max((each.period or 1 for each in so_far), default=1)

    def asked_at(self, visit: VisitSection | None) -> tuple[Question, ...]:
        """The visit's own questions: those that its rules name."""
        named = {rule.question for rule in visit.rules} if visit else set()
        return tuple(question for question in self.visit_questions if question.name in named)

    @property
    def kit_rules(self) -> tuple[KitRule, ...]:
        return (*self.kits.rules, *(rule for visit in self.visits for rule in visit.rules))

    @cached_property
    def largest_doses(self) -> dict[str, int]:
        """Each type of kit that a randomised subject could need, with the most given at once."""
        usual = self.default_dose()
        first = [usual, *map(usual.changed_by, self.kits.rules)]
        doses = list(first)
        for visit in self.visits:
            for dose in (each.changed_by(visit) for each in first):
                doses += [dose, *map(dose.changed_by, visit.rules)]
        return {d.type: max(each.count for each in doses if each.type == d.type) for d in doses}

    @cached_property
    def arm_names(self) -> tuple[str, ...]:
        """With those that have closed."""
        return tuple(designs.ratios_of(self))

    @cached_property
    def open_arms(self) -> tuple[str, ...]:
        closed = {arm.name for arm in self.arms if arm.closed}
        return tuple(name for name in self.arm_names if name not in closed)

    @property
    def varies_arms(self) -> bool:
        """Whether some patient may not be offered every arm that there has been."""
        return any(arm.only_if or arm.closed for arm in self.arms)

    @cached_property
    def levelled(self) -> tuple[FactorSection, ...]:
        """All that a subject has a level of: the factors, then a scope that is not a place."""
        scope, cuts = self.method.scope, self.method.scope_cuts or ()
        if not scope or scope in ("study", *PLACES, *(factor.name for factor in self.factors)):
            return self.factors
        return (*self.factors, FactorSection.model_construct(name=scope, cuts=cuts))

    @property
    def factor_questions(self) -> tuple[Question, ...]:
        """Its own questions behind the factors and the scope, in that order."""
        own = {question.name: question for question in self.questions}
        return tuple(own[factor.name] for factor in self.levelled if factor.name in own)

    @cached_property
    def design(self) -> engine.Design:
        """The engine's view, with every open arm. The gateway vouches for sites and countries."""
        return self.design_for(self.open_arms)

    def design_for(self, available: Sequence[str], facts: Facts | None = None) -> engine.Design:
        """For a patient who could have just these arms. The facts say whose ratios they get."""
        strata = enumerate(self.ratios) if facts else ()
        stratum = next((n for n, each in strata if facts and self.holds(each.only_if, facts)), None)
        if (key := (tuple(available), stratum)) not in self._designs:
            self._designs[key] = designs.design(self, self.engine_factors(), *key)
        return self._designs[key]

    def engine_factors(self) -> list[engine.Factor]:
        return [
            engine.Factor(f.name, self.levels_of(f), f.weight, self.is_numeric(f))
            for f in self.factors
        ]

    def is_numeric(self, factor: FactorSection) -> bool:
        """Whether it is balanced by its value, and has no levels."""
        question, tested = self.in_view.get(factor.name), self.method.kind == "sufficient_balance"
        return tested and question is not None and question.measured and not factor.cuts

    def counting_design(self, available: Sequence[str]) -> engine.Design:
        """For moving a subject in a tally. A choice may have been added since their period."""
        factors = [replace(factor, levels=None) for factor in self.engine_factors()]
        return designs.design(self, factors, available, None)

    @cached_property
    def _designs(self) -> dict[tuple[tuple[str, ...], int | None], engine.Design]:
        return {}

    def holds(self, condition: Condition, facts: Facts) -> bool | None:
        return holds(self.in_view, condition, facts) if condition else True

    def question(self, name: str) -> Question:
        """One that is in view or, failing that, is asked in the same call, or in any other."""
        return self.in_view.get(name) or self._elsewhere[name]

    def factor(self, name: str) -> FactorSection | None:
        return next((factor for factor in self.levelled if factor.name == name), None)

    @cached_property
    def in_view(self) -> dict[str, Question]:
        """The questions that its conditions and factors can name: its own, and its anchor's."""
        own = {question.name: question for question in (*self.visit_questions, *self.questions)}
        return (self.anchor.in_view if self.anchor else {}) | own

    @cached_property
    def _elsewhere(self) -> dict[str, Question]:
        parts = (*self.parts.values(), *self.group)
        return {question.name: question for part in parts for question in part.questions}

    def conditions(self) -> list[Condition]:
        return [*(question.only_if for question in self.questions), *self._deciding(screened=False)]

    def _deciding(self, *, screened: bool) -> list[Condition]:
        found = [arm.only_if for arm in self.arms] + [cap.only_if for cap in self.caps]
        found += [stratum.only_if for stratum in self.ratios]
        found += [criterion.only_if for criterion in self.eligibility if not screened]
        return [*found, self.section.only_if] if self.section else found

    @cached_property
    def named(self) -> frozenset[str]:
        """All that its conditions, factors and kit rules name."""
        rules = {f.name for f in self.levelled} | {rule.question for rule in self.kit_rules}
        return frozenset(rules | named_in(self.conditions()))

    @cached_property
    def named_elsewhere(self) -> frozenset[str]:
        """What any of the trial's conditions names, or another randomisation uses."""
        others = (part.named for part in self.parts.values() if part is not self)
        return frozenset(named_in(self.conditions())).union(*others)

    def levels_of(self, factor: FactorSection) -> tuple[str, ...] | None:
        """A factor's levels, or None for site, country and a number without cuts."""
        if (question := self.in_view.get(factor.name)) is None:
            earlier = self.parts.get(factor.name) if self.anchor else None
            sure = earlier is not None and any(earlier is each for each in self.anchors())
            return (*earlier.arm_names, *[NOT_RANDOMISED] * (not sure)) if earlier else None
        levels = measures.cut_levels(factor.cuts) if factor.cuts else question.options
        return (*levels, *[NOT_ASKED] * bool(question.only_if)) if levels else None

    def anchors(self) -> Iterator["Protocol"]:
        """The randomisations that every one of its subjects has been in, the nearest first."""
        if self.anchor is not None:
            yield self.anchor
            yield from self.anchor.anchors()

    def levels(
        self, answers: Mapping[str, str], *, site: str, country: str, today: date
    ) -> dict[str, str]:
        """A subject's level of each factor, and their site and country, from checked answers and
        the arms of any earlier randomisations."""
        levels = {"site": site, "country": country}
        for factor in self.levelled:
            name, question = factor.name, self.in_view.get(factor.name)
            if name in PLACES:
                continue
            if question is None or name not in answers:
                levels[name] = answers.get(name, NOT_ASKED if question else NOT_RANDOMISED)
            else:
                levels[name] = self.level_at(factor, answers[name], today)
        return levels

    def level_at(self, factor: FactorSection, answer: str, today: date) -> str:
        question = self.in_view[factor.name]
        if not question.measured or measures.is_level(question, answer):
            return answer
        value = measures.measure(question, answer, today)
        if factor.cuts:
            return measures.cut_level(factor.cuts, value)
        return measures.number_level(question, value)

    def inessential(self, *, screened: bool) -> frozenset[str]:
        """Questions on which no level, arm, cap, kit, duplicate check or further randomisation
        depends; nor, unless the patient was `screened` elsewhere, eligibility."""
        needed = {factor.name for factor in self.levelled} | {r.question for r in self.kit_rules}
        needed |= named_in(self._deciding(screened=screened))
        needed.update(*(part.named for part in self.parts.values() if part is not self))
        if not screened:
            needed.update(q.name for q in self.questions if q.decides_eligibility)
        needed.update(name for name in self.subject.duplicates if self.question(name).keyable)
        for question in reversed(self.questions):
            needed |= named_in([question.only_if] * (question.name in needed))
        return frozenset({question.name for question in self.questions} - needed)

    def default_dose(self, visit: VisitSection | None = None) -> Dose:
        """If no rule fits."""
        usual = Dose(self.kits.count, self.kits.type)
        return usual.changed_by(visit) if visit else usual

    def dose(
        self, answers: Mapping[str, str], today: date, visit: VisitSection | None = None
    ) -> Dose:
        """The kits that these answers call for: the first rule that fits, or the default. A visit
        changes that by its own count and type, and then by its own first rule that fits."""

        def ruled(dose: Dose, rules: tuple[KitRule, ...]) -> Dose:
            fitting = (r for r in rules if self._fits(r, answers.get(r.question), today))
            return next(map(dose.changed_by, fitting), dose)

        dose = ruled(self.default_dose(), self.kits.rules)
        return ruled(dose.changed_by(visit), visit.rules) if visit else dose

    def _fits(self, rule: KitRule, answer: str | None, today: date) -> bool:
        question = self.question(rule.question)
        if rule.answer is not None and (answer is not None or not question.keyable):
            return answer == rule.answer
        if answer is None and question.only_if:
            return False
        if answer is None or measures.is_level(question, answer):  # older than this rule
            raise refusal(Conflict, "dose_unknown", question.name, question=question.title())
        value = measures.measure(question, answer, today)
        return (rule.min is None or value >= rule.min) and (
            rule.below is None or value < rule.below
        )


class Part(Protocol):
    """A further randomisation."""

    trial: Protocol
    own: RandomisationSection

    @classmethod
    def of(cls, trial: Protocol, section: RandomisationSection) -> "Part":
        """Its kits are of a type of their own, which is its name unless the file gives another."""
        shared = TrialFile.model_fields.keys() & RandomisationSection.model_fields.keys()
        values = {name: getattr(trial, name) for name in TrialFile.model_fields}
        values |= {name: getattr(section, name) for name in shared - {"name", "spoken"}}
        values["blinding"] = section.blinding or trial.blinding
        by_pharmacy = trial.kits.supply == "pharmacy" and values["blinding"] == "double"
        kits = section.kits or KitsSection(supply="pharmacy" if by_pharmacy else "kits")
        same = {key: getattr(trial.kits, key) for key in ("reasons", "show_blocks")}
        values["kits"] = kits.model_copy(update={"type": kits.type or section.name, **same})
        values |= {"supply": None, "screening": None, "target": None}
        values |= dict.fromkeys(("visits", "visit_questions", "randomisations"), ())
        given = {"kits"} if section.kits else set()
        return cls.model_construct(given, trial=trial, own=section, **values)

    @property
    def randomisation(self) -> str:
        return self.own.name

    @property
    def whole(self) -> Protocol:
        return self.trial

    @property
    def section(self) -> RandomisationSection:
        return self.own

    @cached_property
    def anchor(self) -> Protocol:
        """In a file that names no earlier one, the main one stands in until that is reported."""
        names = list(self.parts)
        wanted = self.own.after or self.own.together
        return self.part(wanted if wanted in names[: names.index(self.own.name)] else MAIN)

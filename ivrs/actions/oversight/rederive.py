"""Re-deriving every allocation from the seed, the design and the history."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

from sqlalchemy import select

import engine
from ivrs.actions.allocation.caps import miscounts
from ivrs.actions.allocation.history import events
from ivrs.actions.allocation.lists import prepared
from ivrs.actions.allocation.randomise import forced_arm
from ivrs.actions.allocation.tallies import all_tallies
from ivrs.actions.core.gateway import Work
from ivrs.actions.patients.life import events_of
from ivrs.actions.patients.subjects import decrypted, folded
from ivrs.actions.setup.randomisations import Scope, first_versions, period_of, scope_of
from ivrs.actions.setup.trials import seed_of
from ivrs.protocol import Protocol
from ivrs.protocol.answers import facts_of
from ivrs.protocol.conditions import Facts
from ivrs.protocol.definition import PLACES
from ivrs.protocol.prospects import recorded_arms, suitable_arms
from ivrs.store.allocations import Allocation
from ivrs.store.randomisations import MAIN, Randomisation
from ivrs.store.seals import allocation_seal, amendment_seal
from ivrs.store.sites import Site
from ivrs.store.subjects import Amendment, Subject


@dataclass
class _Standing:
    """A subject as the replay of one randomisation has them so far."""

    id: int  # of the allocation
    number: int
    identifier: str
    site: str
    version: int
    scope: Scope
    arm: str
    levels: dict[str, str]
    answers: dict[str, str]
    virtual_arm: int
    in_error: bool = False


@dataclass
class _Replay:
    work: Work
    part: Protocol
    sites: dict[int, str]
    earlier: dict[str, "_Replay"]
    tallies: dict[Scope, engine.Tally] = field(default_factory=lambda: defaultdict(dict))
    subjects: dict[int, _Standing] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.seed = seed_of(self.work, self.part.id, self.part.randomisation)
        self.firsts = first_versions(self.work, self.part)
        self.within = f" in {self.part.randomisation}" * bool(self.earlier)

    def _part(self, version: int) -> Protocol:
        return self.work.protocol(self.part.id, version).part(self.part.randomisation)

    def _facts(self, part: Protocol, made: Allocation, country: str) -> Facts:
        known = {"site": self.sites[made.site_id], "country": country}
        for name, replay in self.earlier.items():
            if (before := replay.subjects.get(made.subject_id)) and before.id < made.id:
                known[name] = before.arm
        # An entry by hand in an earlier period may have answers to questions that came later.
        answers = decrypted(self.work.keys, self.part, made.answers)
        return facts_of(part, answers, made.moment, known | answers)

    def allocation(self, made: Allocation) -> Iterator[str]:
        name = f"Allocation {made.number}{self.within} (subject {made.identifier})"
        if made.seal != allocation_seal(self.work.keys, made):
            yield f"{name} has been changed or inserted."
        stored, part = engine.Allocation.from_dict(made.evidence), self._part(made.version)
        facts = self._facts(part, made, stored.levels["country"])
        where = {place: facts.known[place] for place in PLACES}
        levels = part.levels(facts.known, **where, today=facts.today)
        available = recorded_arms(part, facts, made.arm) if made.manual else _offered(part, facts)
        scope = Scope(part.id, part.randomisation, period_of(self.firsts, made.version), available)
        if scope_of(made) != scope:
            yield f"{name} has another period, or other arms, than its trial file gave it."
        design, tally = part.design_for(available, facts), self.tallies[scope]
        if made.manual or made.sibling_id:
            arm = self.subjects[made.sibling_id].arm if made.sibling_id else made.arm
            derived = engine.manual(design, levels, arm, self.seed, made.number)
        else:
            slots = prepared(self.work, part.id, part.randomisation, scope.period)
            derived = engine.decide(design, tally, levels, self.seed, made.number, slots)
            if stored.first_choice is not None and part.kits.shortage == "force":
                # Before revision 0003 the arms that were in stock were not recorded.
                arm = forced_arm(design, made.in_stock or [made.arm], self.seed, made.number)
                derived = engine.force(design, derived, arm, self.seed)
        if derived != stored or derived.arm != made.arm:
            yield f"{name} does not follow from the seed, the design and the history."
        # Carrying on from what was stored keeps one fault from spoiling all that follow.
        engine.record(design, tally, stored)
        self.subjects[made.subject_id] = _Standing(
            *(made.id, made.number, made.identifier, where["site"], made.version, scope),
            *(made.arm, levels, made.answers, stored.virtual_arm),
        )

    def amendment(self, amendment: Amendment) -> Iterator[str]:
        if amendment.seal != amendment_seal(self.work.keys, amendment):
            yield f"The amendment of audit entry {amendment.audit_sequence} has been changed."
        subject = self.subjects[amendment.subject_id]
        design = self._part(subject.version).counting_design(subject.scope.available)
        tally = self.tallies[subject.scope]
        if amendment.kind == "error":
            engine.withdraw(design, tally, subject.levels, subject.virtual_arm)
            subject.in_error = True
        else:
            engine.correct(design, tally, subject.levels, amendment.levels, subject.virtual_arm)
            subject.levels, subject.answers = amendment.levels, amendment.answers


def _offered(part: Protocol, facts: Facts) -> tuple[str, ...]:
    return tuple(arm for arm, fits in suitable_arms(part, facts).items() if fits)


def replay_problems(work: Work, trial_id: str) -> Iterator[str]:
    protocol, replays = work.protocol(trial_id), dict[str, _Replay]()
    rows = work.session.execute(select(Site.id, Site.identifier).filter_by(trial_id=trial_id))
    sites = dict(rows.all())
    for name, part in protocol.parts.items():
        replay = replays[name] = _Replay(work, part, sites, dict(replays))
        for event in events(work, trial_id, name):
            try:
                if isinstance(event, Allocation):
                    yield from replay.allocation(event)
                else:
                    yield from replay.amendment(event)
            except (engine.EngineError, LookupError, TypeError):
                number = event.number if isinstance(event, Allocation) else event.after_number
                yield f"The history cannot be replayed past allocation {number}{replay.within}."
                return
    main = replays[MAIN]
    for change in events_of(work, trial_id):
        if change.kind == "transfer":
            main.subjects[change.subject_id].site = change.after
        elif change.kind == "renumber":
            main.subjects[change.subject_id].identifier = change.after
    yield from _subjects(work, trial_id, main)
    trial, errors = work.trial(trial_id), sum(s.in_error for s in main.subjects.values())
    counts = select(Randomisation.name, Randomisation.allocated).filter_by(trial_id=trial_id)
    drawn = dict(work.session.execute(counts).all())
    # After a restore, numbers that were given but could not be entered are passed over.
    reused = any(
        s.number > drawn.get(n, 0) for n, r in replays.items() for s in r.subjects.values()
    )
    if reused or (trial.allocated, trial.in_error) != (len(main.subjects), errors):
        yield "The trial's count of allocations does not match its subjects."
    derived = {scope: t for r in replays.values() for scope, t in r.tallies.items() if t}
    if derived != {scope: t for scope, t in all_tallies(work, trial_id).items() if scope.available}:
        yield "The running tally does not match the history."
    if miscounts(work, protocol):
        yield "The counts toward the caps do not match the subjects."


def _subjects(work: Work, trial_id: str, replay: _Replay) -> Iterator[str]:
    for row in work.session.execute(select(Subject.__table__).filter_by(trial_id=trial_id)):
        if (s := replay.subjects.get(row.id)) is None:
            yield f"Subject {row.identifier} has no allocation."
        elif (row.number, row.identifier, replay.sites.get(row.site_id)) != (
            s.number,
            s.identifier,
            s.site,
        ):
            yield f"Allocation {s.number} was not made for subject {row.identifier} as they stand."
        elif (row.folded, row.levels, row.answers, row.in_error) != (
            folded(row.identifier),
            s.levels,
            s.answers,
            s.in_error,
        ):
            yield f"Subject {row.identifier} has been changed without an amendment."

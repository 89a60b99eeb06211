"""From the files and settings that a statistician names to designs ready to simulate."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from functools import partial
from pathlib import Path

import engine
from engine.simulation import Plan
from engine.simulation.plan import Lists
from ivrs.errors import Refusal
from ivrs.files.limits import read_file
from ivrs.protocol import Protocol
from ivrs.simulation.alternatives import Adjust, alternatives, profiles_for
from ivrs.simulation.asked import Asked, differs_by_patient, is_plain
from ivrs.simulation.casemix import Casemix
from ivrs.simulation.parts import left_out
from ivrs.simulation.runs import Candidate, has_probability, refusing, with_probability
from ivrs.simulation.schedule import Schedule, Stage
from ivrs.simulation.sources import (
    Places,
    Source,
    only_places,
    places_for,
    with_answers,
    with_places,
)
from ivrs.simulation.versions import Version, about, control_of, read_versions

_MOST_KINDS = 50_000  # of patient, up to which their exact mix of levels is worked out
_Trial = Sequence[Version]


@dataclass(frozen=True)
class Inputs:
    files: Sequence[Path]
    replicates: int
    seed: int
    today: date
    subjects: int | None = None
    spec: Path | None = None
    cohort: Path | None = None
    prepared_list: Path | None = None
    sites: int | None = None
    countries: int | None = None
    probabilities: Sequence[Decimal] = ()
    usual_sites: int | None = None
    """To make up, if neither `sites` nor a file says."""
    periods: Sequence[tuple[int, Path]] = ()
    """Later trial files, each with the number of subjects after which it takes over."""
    randomisation: str | None = None
    control: str | None = None
    compare: bool = False
    """Set the usual alternatives beside the design."""


def candidates(inputs: Inputs) -> list[Candidate]:
    """Everything is read and checked here, before anything is simulated."""
    paths = list(dict.fromkeys(inputs.files))
    if inputs.periods and len(paths) > 1:
        raise Refusal("--period amends one trial. Give only its first file before the options.")
    if inputs.compare and len(paths) > 1:
        raise Refusal("--compare sets one design beside the usual ones. Give one trial file.")
    distinct = len({path.name for path in paths}) == len(paths)
    trials = [
        read_versions(p, p.name if distinct else str(p), inputs.periods, inputs.randomisation)
        for p in paths
    ]
    return candidates_of(inputs, trials)


def candidates_of(inputs: Inputs, trials: Sequence[_Trial]) -> list[Candidate]:
    """If one needs a schedule then all get one, so that their figures can be compared."""
    parts = [version.part for trial in trials for version in trial]
    if inputs.probabilities and not any(has_probability(part.design) for part in parts):
        raise Refusal("No design here has a probability to vary. Leave out --probability.")
    if inputs.prepared_list and not any(map(_uses_list, parts)):
        raise Refusal('No design here has kind = "list". Leave out --list.')
    if inputs.periods or inputs.control or any(map(differs_by_patient, parts)):
        return _scheduled(inputs, trials)
    sources = []
    for trial in trials:
        if is_plain(part := trial[0].part):
            sources.append(_source(inputs, part, None, places_for([part])))
            continue
        [mix] = _casemixes(inputs, trial)
        if mix.size > _MOST_KINDS:
            return _scheduled(inputs, trials)
        with about(trial[0].origin):
            sources.append(mix.as_levels())
    subjects, found = _subjects(inputs, trials, sources), []
    for [version], source in zip(trials, sources, strict=True):
        part, lists = version.part, _lists(inputs, version.part)
        with about(version.origin), refusing():
            for label, family, adjust in _variants([version], inputs):
                design = adjust(part.design)
                sizes = subjects, inputs.replicates, inputs.seed
                profiles = profiles_for(design, source.profiles)
                plan = Plan(design, *sizes, profiles, _for(design, lists))
                described = source.description, plan, family, source.profiles, left_out([part])
                found.append(Candidate(label, part, *described, files=_files([version])))
    return found


def _scheduled(inputs: Inputs, trials: Sequence[_Trial]) -> list[Candidate]:
    mixes = [_casemixes(inputs, trial) for trial in trials]
    subjects, found = _subjects(inputs, trials, [own[0].source for own in mixes]), []
    for trial, own in zip(trials, mixes, strict=True):
        if trial[-1].after >= subjects:
            raise Refusal(
                f"{trial[-1].origin} would take over after {trial[-1].after:,} subjects, but the "
                f"trial has {subjects:,}. Raise --subjects."
            )
        if len({version.period for version in trial if _uses_list(version.part)}) > 1:
            raise Refusal("Each period needs a list of its own. Simulate them one at a time.")
        first, source = trial[0], own[0].source
        lists = [_lists(inputs, version.part) for version in trial]
        lasts = [*(version.after for version in trial[1:]), subjects]
        omitted = left_out([version.part for version in trial])
        with about(first.origin), refusing():
            control = control_of(trial, inputs.control)
            for label, family, adjust in _variants(trial, inputs):
                stages = [
                    Stage(
                        v.label, v.after + 1, last, v.period, Casemix(m.asked, m.source, adjust), s
                    )
                    for v, last, m, s in zip(trial, lasts, own, lists, strict=True)
                ]
                design, *_ = [stage.casemix.design for stage in stages]
                places = profiles_for(design, [only_places(source)])
                plan = Plan(
                    design, subjects, inputs.replicates, inputs.seed, places, _for(design, lists[0])
                )
                schedule = Schedule(stages, control, inputs.replicates, inputs.seed)
                described = source.description, plan, family, source.profiles
                found.append(
                    Candidate(label, first.part, *described, omitted, schedule, _files(trial))
                )
    return found


def _subjects(inputs: Inputs, trials: Sequence[_Trial], sources: Sequence[Source]) -> int:
    lasts = (trial[-1].part for trial in trials)
    sizes = {s.size or part.target or part.limit for s, part in zip(sources, lasts, strict=True)}
    subjects = inputs.subjects or (sizes.pop() if len(sizes) == 1 else None)
    if subjects is None:
        raise Refusal("Say how many subjects the trial will have, with --subjects.")
    return subjects


def _casemixes(inputs: Inputs, trial: _Trial) -> list[Casemix]:
    """The sites and countries are the same under every file."""
    every = [Asked(version.part, inputs.today) for version in trial]
    places = places_for([version.part for version in trial], every)
    return [Casemix(asked, _source(inputs, asked.part, asked, places)) for asked in every]


def _source(inputs: Inputs, protocol: Protocol, asked: Asked | None, places: Places) -> Source:
    """Of answers if anything is `asked`, and otherwise of levels."""
    source = Source()
    # The readers are slow to import, and most simulations need neither.
    if path := inputs.spec:
        from ivrs.simulation import specification

        data = read_file(path)
        with about(path):
            if asked:
                source = specification.read_answers(data, path.name, asked, places)
            else:
                source = specification.read_specification(data, path.name, protocol, inputs.today)
    elif path := inputs.cohort:
        from ivrs.simulation import cohort

        data = read_file(path)
        with about(path):
            if asked:
                source = cohort.read_answers(data, path.name, asked, places)
            else:
                source = cohort.read_cohort(data, path.name, protocol, inputs.today)
    source = with_answers(source, asked) if asked else source
    sites = inputs.sites or (None if source.group_with("site") else inputs.usual_sites)
    return with_places(source, protocol, sites, inputs.countries, places)


def _uses_list(protocol: Protocol) -> bool:
    return isinstance(protocol.design.method, engine.PreparedList)


def _lists(inputs: Inputs, protocol: Protocol) -> Lists | None:
    if not _uses_list(protocol):
        return None
    if inputs.prepared_list is None:
        raise Refusal(f'The trial "{protocol.id}" allocates from a list. Name it, with --list.')
    from ivrs.simulation.cohort import read_lists

    data = read_file(inputs.prepared_list)
    with about(inputs.prepared_list):
        return read_lists(data, protocol)


def _for(design: engine.Design, lists: Lists | None) -> Lists | None:
    return lists if isinstance(design.method, engine.PreparedList) else None


def _files(trial: _Trial) -> tuple[tuple[str, str], ...]:
    return tuple((version.label, version.digest) for version in trial if version.digest)


def _variants(trial: _Trial, inputs: Inputs) -> Iterator[tuple[str, str, Adjust]]:
    """Each one's label and family, and how it changes a design."""
    own, designs = trial[0].label, [version.part.design for version in trial]
    varied = inputs.probabilities if any(map(has_probability, designs)) else ()
    for p in varied:
        yield f"{own}, probability {p}", own, partial(with_probability, probability=p)
    if not varied:
        yield own, own, partial(with_probability, probability=None)
    if inputs.compare:
        yield from ((label, label, adjust) for label, adjust in alternatives(designs))

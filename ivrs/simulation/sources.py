"""Where a simulation's subjects come from, and what every source has in common."""

from collections import defaultdict
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from decimal import Decimal
from itertools import chain, count, islice

from engine import Minimisation
from engine.simulation import Profiles
from engine.simulation.plan import MADE_UP_VALUES
from engine.simulation.population import crossed
from ivrs.errors import Refusal
from ivrs.protocol import Protocol, Question, measures
from ivrs.protocol.answers import Ineligible, check_eligible
from ivrs.protocol.definition import PLACES
from ivrs.simulation.asked import Asked, is_plain

SITES = 10
COUNTRIES = 3


@dataclass(frozen=True)
class Source:
    """A factor that `profiles` leaves out has equally likely levels."""

    description: str = "Every level of a factor is equally likely."
    profiles: tuple[Profiles, ...] = ()
    size: int | None = None
    """The number of subjects that the source suggests."""
    scope: Profiles | None = None
    """The levels of the method's scope, if it is no place, which the design does not list."""

    def group_with(self, column: str) -> Profiles | None:
        return next((group for group in self.profiles if column in group.columns), None)


def needs_country(protocol: Protocol) -> bool:
    method = protocol.design.method
    scoped = isinstance(method, Minimisation) and method.scope == "country"
    return scoped or protocol.factor("country") is not None


@dataclass(frozen=True)
class Places:
    """The sites and countries that conditions name, and whether countries matter at all."""

    sites: tuple[str, ...]
    countries: tuple[str, ...]
    by_country: bool


def places_for(parts: Sequence[Protocol], asked: Sequence[Asked] = ()) -> Places:
    sites, countries = (
        tuple({name.upper(): name for each in asked for name in each.places[place]}.values())
        for place in PLACES
    )
    return Places(sites, countries, bool(countries) or any(map(needs_country, parts)))


def with_places(
    source: Source,
    protocol: Protocol,
    sites: int | None = None,
    countries: int | None = None,
    places: Places | None = None,
) -> Source:
    """Make up the sites, and if need be the countries, that the source does not name."""
    places = places or places_for([protocol])
    for column, number, option in (
        ("site", sites, "--sites"),
        ("country", countries, "--countries"),
    ):
        if number and source.group_with(column):
            raise Refusal(f"The file already gives each subject's {column}. Leave out {option}.")
    if source.group_with("site") is None:
        if group := source.group_with("country"):
            names = _names((), sites, SITES)
            within = sites_within(group, dict.fromkeys(names, 1.0))
            source = _swapped(source, group, within, f"Each country has {len(names)} equal sites.")
        else:
            names = _names(places.sites, sites, SITES)
            note = f"Sites: {len(names)}, of equal size{_among(places.sites)}."
            source = _swapped(source, None, Profiles.of("site", names), note)
    if places.by_country and source.group_with("country") is None:
        group, names = source.group_with("site"), _names(places.countries, countries, COUNTRIES)
        assert group is not None, "sites were made up just above"
        note = (
            f"The sites are dealt in turn among {len(names)} countries{_among(places.countries)}."
        )
        source = _swapped(source, group, _dealt(group, names), note)
    for name in (f.name for f in protocol.factors if protocol.is_numeric(f) and is_plain(protocol)):
        if source.group_with(name) is None and (values := _spread(protocol.question(name))):
            source = replace(source, profiles=(*source.profiles, Profiles.of(name, values)))
    for scope in protocol.levelled[len(protocol.factors) :]:
        group = replace(
            Profiles.of(scope.name, protocol.levels_of(scope) or ()), spare=(scope.name,)
        )
        lacking = is_plain(protocol) and source.group_with(scope.name) is None
        source = replace(source, profiles=(*source.profiles, *[group] * lacking), scope=group)
    source = replace(
        source, profiles=tuple(replace(g, spare=spare(protocol)) for g in source.profiles)
    )
    return replace(source, description=" ".join([source.description, *_absent(source, places)]))


def spare(part: Protocol) -> tuple[str, ...]:
    """The levels that only its own kind of method can use: numbers without cuts, and a scope."""
    return tuple(f.name for f in part.levelled if part.is_numeric(f) or f not in part.factors)


def _spread(question: Question) -> list[str]:
    """Evenly over the eligible range, if it has both ends. The balance is the same on any scale."""
    ranges = [each for each in (question, question.eligible) if each]
    lows = [each.min for each in ranges if isinstance(each.min, Decimal)]
    highs = [each.max for each in ranges if isinstance(each.max, Decimal)]
    if not (lows and highs):
        return []
    step = (min(highs) - max(lows)) / (MADE_UP_VALUES - 1)
    values = (round(max(lows) + n * step, question.decimals) for n in range(MADE_UP_VALUES))
    return list(map(measures.plain, values))


def _names(named: Sequence[str], wanted: int | None, usual: int) -> list[str]:
    """Those that conditions name, then numbers. By default at least one is not named."""
    numbers = (str(number) for number in count(1) if str(number) not in named)
    size = max(wanted, len(named)) if wanted else max(usual, len(named) + 1)
    return list(islice(chain(named, numbers), size))


def _among(named: Sequence[str]) -> str:
    return f", including {', '.join(named)}" if named else ""


def _absent(source: Source, places: Places) -> Iterator[str]:
    for place, named in zip(PLACES, (places.sites, places.countries), strict=True):
        if named and (group := source.group_with(place)):
            present = {row[group.columns.index(place)].upper() for row in group.weights}
            if absent := [name for name in named if name.upper() not in present]:
                yield f"A condition names a {place} that no patient has: {', '.join(absent)}."


def only_places(source: Source) -> Profiles:
    """The sites' shares, with their countries, and within each the levels of any other scope."""
    group = source.group_with("site")
    assert group is not None, "see with_places"
    places = marginal(group, PLACES)
    return crossed([places, source.scope]) if source.scope else places


def marginal(group: Profiles, wanted: Container[str]) -> Profiles:
    """The shares of just those of its columns that are wanted."""
    columns = tuple(name for name in group.columns if name in wanted)
    if columns == group.columns:
        return group
    weights: dict[tuple[str, ...], float] = defaultdict(float)
    for row, weight in group.weights.items():
        weights[tuple(row[group.columns.index(name)] for name in columns)] += weight
    return Profiles(columns, weights)


def with_answers(source: Source, asked: Asked) -> Source:
    """Make up the answers that the source does not give."""
    lacking = [column for column in asked.items if not source.group_with(column)]
    usual = {column: asked.items[column].usual() for column in lacking}
    if impossible := [column for column in lacking if not usual[column]]:
        raise Refusal(f"{impossible[0]} has no sound answer on {asked.now.date()}. Set --on.")
    note = f"Answers are made up, and equally likely, for: {', '.join(lacking)}." * bool(lacking)
    description = f"{source.description} {note}".strip() if source.profiles else note
    groups = (Profiles.of(column, weights) for column, weights in usual.items())
    return Source(description or source.description, (*source.profiles, *groups), source.size)


def sites_within(group: Profiles, sites: Mapping[str, float]) -> Profiles:
    """Give each country its own set of these sites."""
    country = group.columns.index("country")
    return Profiles(
        (*group.columns, "site"),
        {
            (*row, f"{row[country]} {site}"): weight * share
            for row, weight in group.weights.items()
            for site, share in sites.items()
        },
    )


def _dealt(group: Profiles, countries: Sequence[str]) -> Profiles:
    site = group.columns.index("site")
    order = {name: n for n, name in enumerate(dict.fromkeys(row[site] for row in group.weights))}
    return Profiles(
        (*group.columns, "country"),
        {
            (*row, countries[order[row[site]] % len(countries)]): n
            for row, n in group.weights.items()
        },
    )


def _swapped(source: Source, old: Profiles | None, new: Profiles, note: str) -> Source:
    kept: Sequence[Profiles] = [group for group in source.profiles if group is not old]
    return replace(source, description=f"{source.description} {note}", profiles=(*kept, new))


def level_of(protocol: Protocol, name: str, answer: str, today: date) -> str | None:
    """The factor's level for a stored answer, or None if the trial would refuse the patient."""
    try:
        check_eligible(protocol, {name: answer}, today)
    except Ineligible:
        return None
    factor = protocol.factor(name)
    return protocol.level_at(factor, answer, today) if factor else answer

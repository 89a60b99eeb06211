"""Where a simulation's subjects come from, and what every source has in common."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date

from engine import Minimisation
from engine.simulation import Profiles
from ivrs.errors import Refusal
from ivrs.protocol import Protocol, measures
from ivrs.protocol.answers import Ineligible, check_eligible

SITES = 10
COUNTRIES = 3


@dataclass(frozen=True)
class Source:
    """A factor that `profiles` leaves out has equally likely levels."""

    description: str = "Every level of a factor is equally likely."
    profiles: tuple[Profiles, ...] = ()
    size: int | None = None
    """The number of subjects that the source suggests."""

    def group_with(self, column: str) -> Profiles | None:
        return next((group for group in self.profiles if column in group.columns), None)


def needs_country(protocol: Protocol) -> bool:
    method = protocol.design.method
    scoped = isinstance(method, Minimisation) and method.scope == "country"
    return scoped or protocol.factor("country") is not None


def with_places(
    source: Source, protocol: Protocol, sites: int | None = None, countries: int | None = None
) -> Source:
    """Make up the sites, and if need be the countries, that the source does not name."""
    for column, count, option in (
        ("site", sites, "--sites"),
        ("country", countries, "--countries"),
    ):
        if count and source.group_with(column):
            raise Refusal(f"The file already gives each subject's {column}. Leave out {option}.")
    if source.group_with("site") is None:
        count = sites or SITES
        if group := source.group_with("country"):
            within = sites_within(group, {str(n): 1.0 for n in range(1, count + 1)})
            source = _swapped(source, group, within, f"Each country has {count} equal sites.")
        else:
            equal = Profiles.of("site", [str(number) for number in range(1, count + 1)])
            source = _swapped(source, None, equal, f"Sites: {count}, of equal size.")
    if needs_country(protocol) and source.group_with("country") is None:
        group, count = source.group_with("site"), countries or COUNTRIES
        assert group is not None, "sites were made up just above"
        note = f"The sites are dealt in turn among {count} countries."
        source = _swapped(source, group, _dealt(group, count), note)
    return source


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


def _dealt(group: Profiles, countries: int) -> Profiles:
    site = group.columns.index("site")
    order = {name: n for n, name in enumerate(dict.fromkeys(row[site] for row in group.weights))}
    return Profiles(
        (*group.columns, "country"),
        {(*row, str(order[row[site]] % countries + 1)): n for row, n in group.weights.items()},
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
    factor, question = protocol.factor(name), protocol.question(name)
    if factor and factor.cuts and not measures.is_level(question, answer):
        return measures.cut_level(factor.cuts, measures.measure(question, answer, today))
    return answer

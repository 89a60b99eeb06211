"""A simulation's results as tables of text, for the terminal and the report alike."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass

from engine import Blocks, Design, Minimisation, PreparedList, Simple
from engine.parts import CUSTOM_FUNCTIONS, kind_of
from engine.simulation import Imbalance, Proportion
from engine.simulation.summary import Spread
from ivrs.simulation.runs import Candidate, Run, has_probability

_MOST_LEVELS = 20
_FIRST_POSITIONS = 6
_LARGEST_PLAIN_RATIO = 100
_NAMES = {
    "big_stick": "The big stick, in each stratum",
    "maximal": "The maximal procedure, in each stratum",
    "block_urn": "The block urn, in each stratum",
    "mass_urn": "The mass-weighted urn, in each stratum",
    "urn": "Wei's urn, in each stratum",
    "sufficient_balance": "Minimal sufficient balance",
}
BALANCE_HEADER = ("Among", "Mean", "95th", "Worst", "Simple: mean", "Simple: 95th", "Simple: worst")


@dataclass(frozen=True)
class Table:
    title: str
    header: tuple[str, ...]
    rows: list[tuple[str, ...]]
    note: str = ""


def settings(run: Run) -> list[tuple[str, str]]:
    summary = run.summary
    return [
        *design_settings(run.design),
        ("Subjects", f"{summary.subjects:,}. {run.candidate.source}"),
        ("Replicates", f"{summary.replicates:,}, from seed {summary.seed}"),
        *left_out_settings(run.candidate),
    ]


def left_out_settings(candidate: Candidate) -> list[tuple[str, str]]:
    return [("Left out", " ".join(candidate.left_out))] if candidate.left_out else []


def design_settings(design: Design) -> list[tuple[str, str]]:
    weighted = isinstance(design.method, Minimisation)
    factors = [f"{f.name} (weight {f.weight})" if weighted else f.name for f in design.factors]
    # Decimal ratios reach the engine as large whole numbers.
    least = min(arm.ratio for arm in design.arms)
    unit = least if least > _LARGEST_PLAIN_RATIO else 1
    ratios = ":".join(f"{arm.ratio / unit:.7g}" for arm in design.arms)
    return [
        ("Arms", f"{', '.join(arm.name for arm in design.arms)} ({ratios})"),
        ("Method", _method(design)),
        ("Factors", ", ".join(factors) or "None"),
    ]


def _method(design: Design) -> str:
    method = design.method
    if isinstance(method, Blocks):
        return f"Random permuted blocks of {', '.join(map(str, method.sizes))}, in each stratum"
    if isinstance(method, PreparedList | Simple):
        return "A prepared list" if isinstance(method, PreparedList) else "Simple randomisation"
    if not isinstance(method, Minimisation):
        given = (f"{k} = {v:g}" for k, v in asdict(method).items() if k != "generator")
        return f"{_NAMES[kind_of(method)]}: {', '.join(given)}"
    shown = {
        "imbalance": None if method.spread else method.imbalance,
        "rule": None if method.chances else method.rule,
        "probability": method.probability if has_probability(design) else None,
        "probabilities": method.probabilities and " ".join(map(str, method.probabilities)),
        "unequal": method.unequal if len({arm.ratio for arm in design.arms}) > 1 else None,
        "scope": method.scope,
        **{f"{term}_weight": weight for term, weight in method.further_terms.items()},
        "run_in": method.run_in or None,
        **{role: getattr(method, role) for role in CUSTOM_FUNCTIONS},
    }
    return "Minimisation: " + ", ".join(f"{k} = {v}" for k, v in shown.items() if v is not None)


def balance(run: Run) -> Table:
    summary = run.summary
    rows = [balance_row("Whole trial", summary.overall)]
    groups = {**summary.factors, "site": summary.sites}
    for name, group in groups.items():
        rows.append(balance_row(f"{name}: {len(group.levels)} pooled", group.pooled))
        if len(group.levels) <= _MOST_LEVELS:
            rows += [balance_row(f"{name} = {lvl}", each) for lvl, each in group.levels.items()]
    return Table(
        "Imbalance at the end of the trial",
        BALANCE_HEADER,
        rows,
        "In subjects: the gap between the arms furthest above and furthest below their shares. "
        "95th is the percentile over the replicates. Simple is simple randomisation of the same "
        "subjects.",
    )


def balance_row(name: str, imbalance: Imbalance) -> tuple[str, ...]:
    return name, *spread_cells(imbalance.design), *spread_cells(imbalance.simple)


def spread_cells(spread: Spread) -> tuple[str, ...]:
    return f"{spread.mean:.2f}", f"{round(spread.p95, 1):g}", f"{round(spread.worst, 1):g}"


def on_the_way(run: Run) -> Table:
    summary = run.summary
    found = {"Whole trial": summary.largest_imbalance, "Any stratum": summary.largest_in_stratum}
    return Table(
        "Largest imbalance during the trial",
        BALANCE_HEADER[:4],
        [(name, *spread_cells(spread)) for name, spread in found.items() if spread],
        "In subjects: the most that the gap reached in each replicate, after any subject.",
    )


def guesser(designs: Sequence[Design]) -> str:
    """What the guesser is taken to know, under each kind of method among these."""
    notes = []
    for design in designs:
        if isinstance(design.method, PreparedList):
            notes.append(
                "Under a list they do not know how it was made, and name the arm furthest behind "
                "in the stratum."
            )
        elif isinstance(design.method, Blocks):
            notes.append("Under blocks they know the possible sizes, but not which was drawn.")
        elif len(design.virtual_arms) > len(design.arms):
            notes.append("They are taken to know even the earlier subjects' virtual arms.")
    first = "The guesser knows the design and the next subject, and names the likeliest arm."
    return " ".join([first, *dict.fromkeys(notes)])


def raised(is_raised: bool) -> str:
    return is_raised * (
        " Where their reasoning did worse than always naming the largest arm, the figure is raised "
        "to the rate of that, which is simple randomisation's."
    )


def _is_raised(run: Run) -> bool:
    rates = run.summary.predictability
    at_floor = rates.simple in (rates.knowing_all, rates.knowing_site)
    return at_floor and not isinstance(run.design.method, Simple)


def predictability(run: Run) -> Table:
    guessed, certain = run.summary.predictability, run.summary.certain
    note = guesser([run.design]) + raised(_is_raised(run))
    if certain is not None:
        note += " A certain allocation is one that was made with a probability of 1."
    return Table(
        "Predictability",
        ("Someone who knows", "Guesses the next arm"),
        [
            ("Every earlier allocation", f"{guessed.knowing_all:.1%}"),
            ("Only their own site's", f"{guessed.knowing_site:.1%}"),
            ("Anything, under simple randomisation", f"{guessed.simple:.1%}"),
            *[("Allocations that are certain", _share(certain))] * (certain is not None),
        ],
        note,
    )


def _share(share: float | None) -> str:
    return "" if share is None else f"{share:.1%}"


def preferences(run: Run) -> Iterator[Table]:
    """Only minimisation prefers an arm."""
    summary, design = run.summary, run.design
    arm = "virtual arm" if len(design.virtual_arms) > len(design.arms) else "arm"
    rows = [
        _proportion_row(name, proportion)
        for name, proportion in (
            (f"The one {arm} with the lowest score", summary.preferred_chosen),
            (f"{design.arms[0].name}, when all were tied", summary.first_arm_in_ties),
        )
        if proportion
    ]
    if rows:
        header = ("Arm", "Chosen", "Exact 95% interval", "Out of")
        yield Table("How often the preferred arm was chosen", header, rows)


def _proportion_row(name: str, found: Proportion) -> tuple[str, ...]:
    return name, f"{found.share:.2%}", f"{found.low:.2%} to {found.high:.2%}", f"{found.of:,}"


def positions(run: Run) -> Table:
    summary = run.summary
    first = min(_FIRST_POSITIONS, summary.subjects)
    whole = sum(arm.ratio for arm in run.design.arms)
    rows = []
    for arm in run.design.arms:
        chances = summary.chance_by_position[arm.name]
        figures = (arm.ratio / whole, *chances[:first], min(chances), max(chances))
        rows.append((arm.name, *(f"{figure:.1%}" for figure in figures)))
    return Table(
        "Each arm's chance by position",
        ("Arm", "Ratio", *(str(position) for position in range(1, first + 1)), "Least", "Most"),
        rows,
        "Least and most are over every position. Each figure has a standard error of up to "
        f"{50 / summary.replicates**0.5:.2g} percentage points.",
    )


def comparison(runs: Sequence[Run]) -> Table:
    return Table(
        "Balance against predictability",
        (
            "Design",
            "Whole trial",
            "Within a level",
            "Within a site",
            "Guessed: all",
            "Guessed: site",
            "Certain",
            "Largest",
        ),
        [
            (
                f"{number}. {run.candidate.label}",
                f"{run.summary.overall.design.mean:.2f}",
                f"{run.level_imbalance:.2f}",
                f"{run.summary.sites.pooled.design.mean:.2f}",
                f"{run.summary.predictability.knowing_all:.1%}",
                f"{run.summary.predictability.knowing_site:.1%}",
                _share(run.summary.certain),
                f"{largest.mean:.2f}" if (largest := run.summary.largest_imbalance) else "",
            )
            for number, run in enumerate(runs, 1)
        ],
        "Mean imbalance in subjects; then how often the next arm is guessed by someone who knows "
        "all the earlier allocations, or only their own site's; the share of allocations made "
        "with a probability of 1; "
        "and the mean of the whole trial's largest imbalance on the way. "
        + guesser([run.design for run in runs])
        + raised(any(map(_is_raised, runs)))
        + unlike([run.summary.factors for run in runs]),
    )


def unlike(factors: Sequence[Iterable[str]]) -> str:
    """A caution, if the designs that are compared do not all have the same factors."""
    first, *others = map(set, factors)
    odd = ", ".join(sorted(first.union(*others) - first.intersection(*others)))
    return bool(odd) * (
        f" Not every design has {odd}, and balance within a level is over each one's own factors."
    )

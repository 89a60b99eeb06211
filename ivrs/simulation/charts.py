"""The report's charts, as SVG to put inside a page."""

import io
import re
import threading
import warnings
from collections.abc import Callable, Sequence
from itertools import groupby

import matplotlib as mpl
from markupsafe import Markup, escape
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from ivrs.simulation.runs import Run

# Okabe and Ito's colours, which the colour-blind can tell apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_GREY = "#8a8a8a"
_POSITIONS = 60
_SETTINGS_IN_USE = threading.Lock()  # matplotlib's settings belong to the whole process


def balance_chart(run: Run, name: str) -> Markup:
    summary = run.summary
    groups = {**summary.factors, "site": summary.sites}
    labels = ["Whole trial", *(f"Within {_short(group)}" for group in groups)]
    figures = [summary.overall, *(group.pooled for group in groups.values())]

    def draw(axes: Axes) -> None:
        for shift, label, colour, spreads in (
            (-0.2, "This design", _COLOURS[0], [each.design for each in figures]),
            (0.2, "Simple randomisation", _GREY, [each.simple for each in figures]),
        ):
            places = [row + shift for row in range(len(figures))]
            axes.barh(places, [each.mean for each in spreads], 0.36, color=colour, label=label)
            axes.plot([each.p95 for each in spreads], places, "|", color=colour, ms=11, mew=2)
        axes.set_yticks(range(len(labels)), labels)
        axes.invert_yaxis()
        axes.set_xlabel("Imbalance in subjects: mean (bar) and 95th percentile (mark)")
        _legend(axes)

    words = "Imbalance under this design and under simple randomisation"
    return _svg(draw, name, words, 1.3 + 0.42 * len(labels))


def position_chart(run: Run, name: str) -> Markup:
    arms = run.design.arms

    def draw(axes: Axes) -> None:
        for index, arm in enumerate(arms):
            chances = run.summary.chance_by_position[arm.name][:_POSITIONS]
            colour, label = _COLOURS[index % len(_COLOURS)], f"{index + 1}. {_short(arm.name)}"
            axes.plot(range(1, len(chances) + 1), chances, ".-", color=colour, lw=1, label=label)
            axes.axhline(arm.ratio / sum(a.ratio for a in arms), color=_GREY, lw=0.7, ls=":")
        axes.set_ylim(0, 1)
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set_xlabel("Position in the trial (dotted lines are the ratios)")
        axes.set_ylabel("Chance of the arm")
        _legend(axes)

    words = "Each arm's chance at the first positions in the trial"
    return _svg(draw, name, words, 3 + 0.08 * len(arms))


def comparison_chart(runs: Sequence[Run], name: str) -> Markup:
    def draw(axes: Axes) -> None:
        families = groupby(enumerate(runs, 1), lambda each: each[1].candidate.family)
        for index, (_, members) in enumerate(families):
            points = {
                number: (run.summary.predictability.knowing_all, run.level_imbalance)
                for number, run in members
            }
            axes.plot(
                *zip(*points.values(), strict=True), "o-", color=_COLOURS[index % len(_COLOURS)]
            )
            for number, point in points.items():
                axes.annotate(str(number), point, xytext=(5, 5), textcoords="offset points")
        axes.margins(0.1)
        axes.set_ylim(bottom=0)
        axes.xaxis.set_major_formatter(PercentFormatter(1))
        axes.set_xlabel("Guessed by someone who knows every earlier allocation")
        axes.set_ylabel("Mean imbalance within a level")

    words = "Balance against predictability for the numbered designs. Lower left is better"
    return _svg(draw, name, words, 3.8)


def _legend(axes: Axes) -> None:
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)


def _short(text: str) -> str:
    return text if len(text) <= 36 else text[:35] + "…"


def _svg(draw: Callable[[Axes], None], name: str, description: str, height: float) -> Markup:
    # Text stays text, in the reader's own fonts, and a "$" in a name is not mathematics.
    style = mpl.rc_context(
        {"svg.fonttype": "none", "svg.hashsalt": name, "text.parse_math": False, "font.size": 9}
    )
    output = io.StringIO()
    with _SETTINGS_IN_USE, style, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(7, height), layout="constrained")
        axes = figure.add_subplot()
        axes.spines[["top", "right"]].set_visible(False)
        draw(axes)
        unsigned = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        figure.savefig(output, format="svg", metadata=unsigned)
    opening, body = output.getvalue().partition("<svg ")[2].split(">", 1)
    [box] = re.findall(r'viewBox="[^"]*"', opening)
    # Every chart numbers its groups from 1, and a page may hold an id only once.
    body = re.sub(r'<g id="[^"]*"', "<g", body)
    body = re.sub(r"<style.*?</style>", "", body, count=1, flags=re.DOTALL)
    return Markup(f'<svg {box} role="img" aria-label="{escape(description)}">{body}')

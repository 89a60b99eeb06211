"""`ivrs simulate`, as a statistician runs it."""

import re
from bisect import bisect_right
from collections import Counter
from itertools import accumulate
from xml.etree import ElementTree

import pytest

from engine import TallyError
from ivrs.protocol import read_protocol
from ivrs.simulation.report import simulation_report
from tests.simulation.commands import (
    BLOCKS,
    SEALED,
    SRS,
    VIEDOC,
    edited,
    figures,
    refusal,
    rows_of,
    simulate,
    written,
)

SMALL = ("--subjects", 20, "--replicates", 10)


@pytest.mark.parametrize("example", [VIEDOC, SEALED, SRS, BLOCKS], ids=lambda path: path.stem)
def test_each_example_balances_better_than_simple_randomisation(example):
    [design] = figures(example, "--replicates", 100)
    assert design["subjects"] == read_protocol(example).limit
    for balance in design["factors"].values():
        assert balance["pooled"]["design"]["mean"] < balance["pooled"]["simple"]["mean"] / 2


def test_the_terminal_shows_the_figures_that_the_json_holds(tmp_path):
    trial = edited(tmp_path, VIEDOC, ("Low dose", "[bold]Low :smile:"))
    [design], shown = figures(trial, *SMALL), simulate(trial, *SMALL).stdout
    overall = design["overall"]["design"]
    assert re.search(rf"Whole trial +{overall['mean']:.2f} ", shown)
    assert re.search(rf"earlier allocation +{design['predictability']['knowing_all']:.1%}", shown)
    assert f"{design['preferred_chosen']['low']:.2%} to " in shown
    assert "\n[bold]Low :smile:" in shown
    assert "Warning: With unequal" in shown


def test_the_rows_are_the_trials_that_were_summed_up_and_carry_their_evidence(tmp_path):
    design, rows = rows_of(tmp_path, VIEDOC, *SMALL)
    assert next(iter(rows[0])) == "replicate"
    assert [(int(row["replicate"]), int(row["number"])) for row in rows] == [
        (replicate, number) for replicate in range(1, 11) for number in range(1, 21)
    ]
    assert [rows[20][f"score_{arm}"] for arm in (1, 2, 3)] == ["1.5", "3.0", "3.0"]
    for row in rows:
        bounds = list(accumulate(float(row[f"probability_{arm}"]) for arm in (1, 2, 3)))
        assert row["arm"] == design["arms"][bisect_right(bounds, float(row["draw"]))]
    counts = Counter(row["arm"] for row in rows)
    for arm, chances in design["chance_by_position"].items():
        assert counts[arm] == round(10 * sum(chances))


def test_the_rows_of_blocks_say_where_in_its_block_each_is(tmp_path):
    _, rows = rows_of(tmp_path, BLOCKS, *SMALL, "--sites", 1)
    first = [r for r in rows if (r["replicate"], r["factor_high_risk"]) == ("1", "yes")][:4]
    assert [(r["block_number"], r["block_position"], r["score_1"]) for r in first] == [
        ("1", position, "") for position in "1234"
    ]


def test_the_seed_alone_decides_the_figures():
    assert figures(SRS, *SMALL, "--seed", 7) == figures(SRS, *SMALL, "--seed", 7, "--cores", 1)
    assert figures(SRS, *SMALL, "--seed", 7)[0]["sites"] != figures(SRS, *SMALL)[0]["sites"]


def test_a_higher_probability_buys_balance_with_predictability():
    *swept, blocks = figures(VIEDOC, BLOCKS, "--subjects", 60, "--probability", "0.6:1:0.2")
    assert [design["method"]["probability"] for design in swept] == [0.6, 0.8, 1]
    imbalance = [design["level_imbalance"] for design in swept]
    guessed = [design["predictability"]["knowing_all"] for design in swept]
    assert (imbalance, guessed) == (sorted(imbalance, reverse=True), sorted(guessed))
    assert blocks["label"] == "blocks.toml"
    shown = simulate(VIEDOC, *SMALL, "--probability", "0.7,1").stdout
    assert "2. viedoc.toml, probability 1" in shown
    assert "Warning on 2: This rule is deterministic" in shown


def test_made_up_sites_each_lie_in_one_country(tmp_path):
    trial = edited(tmp_path, BLOCKS, ('name = "site"', 'name = "country"'))
    _, rows = rows_of(tmp_path, trial, *SMALL, "--sites", 4, "--countries", 2)
    places = {(row["site"], row["factor_country"]) for row in rows}
    assert places == {("1", "1"), ("2", "2"), ("3", "1"), ("4", "2")}


def test_a_prepared_list_is_simulated_from_its_file(tmp_path):
    trial = edited(tmp_path, BLOCKS, ('"blocks"\nsizes = [4, 6, 8]', '"list"'))
    slots = "1,yes,Surgery\n1,no,Physiotherapy\n" * 20
    given = ("--list", written(tmp_path, "list.csv", f"site,high_risk,arm\n{slots}"))
    _, rows = rows_of(tmp_path, trial, *SMALL, "--sites", 1, *given)
    assert {(r["high_risk"], r["arm"]) for r in rows} == {
        ("yes", "Surgery"),
        ("no", "Physiotherapy"),
    }
    assert "run out for the stratum 2, " in refusal(trial, *SMALL, "--sites", 2, *given)
    assert "with --list" in refusal(trial, *SMALL)


def test_the_report_stands_alone_and_keeps_names_as_text(tmp_path):
    name = "<script>$a^$ 低剂量"
    trial = edited(tmp_path, VIEDOC, ("Low dose", name), ("Three-arm", "<i>A&B"))
    designs = figures(trial, BLOCKS, *SMALL, "--report", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert not re.search(r'<script|<i>|<link|<img|@import|https?:|(href="|url\()[^#]', page)
    charts = re.findall(r"<svg.*?</svg>", page.replace("xlink:", ""), re.DOTALL)
    words = ["".join(ElementTree.fromstring(chart).itertext()) for chart in charts]
    assert len(charts) == 5
    assert "Mean imbalance within a level" in words[0]
    assert name in words[2]
    ids = re.findall(r' id="([^"]+)"', page)
    assert len(ids) == len(set(ids))
    assert f"<td>{designs[1]['predictability']['knowing_site']:.1%}</td>" in page


def test_the_web_views_report_is_the_commands(tmp_path):
    figures(BLOCKS, *SMALL, "--report", tmp_path / "report.html")
    protocol, text = read_protocol(BLOCKS), BLOCKS.read_text(encoding="utf-8")
    page = simulation_report(protocol, subjects=20, replicates=10, text=text)
    # A stored trial file has no name of its own.
    page = page.replace(f"{protocol.name}, SHA-256", f"{BLOCKS.name}, SHA-256")
    assert page == (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((VIEDOC, BLOCKS), "with --subjects"),
        ((VIEDOC, "--subjects", 0), "--subjects"),
        ((VIEDOC, "--subjects", 10**9), "from 1 to 1,000,000"),
        ((VIEDOC, "--probability", "80%"), "FROM:TO:STEP"),
        ((VIEDOC, "--probability", "0.6:1:0"), "FROM:TO:STEP"),
        ((VIEDOC, "--probability", "0.2,0.8"), "viedoc.toml: method.probability: 0.2 does not"),
        ((BLOCKS, "--probability", "0.8"), "has a probability to vary"),
        ((VIEDOC, "--spec", SRS, "--cohort", SRS), "Give only one"),
        ((VIEDOC, "--list", SRS), "Leave out --list"),
        ((VIEDOC, "--probability", "0.7,0.8", "--allocations", "rows.csv"), "one design"),
        ((VIEDOC, "--report", "nowhere/report.html"), "no folder nowhere"),
        ((VIEDOC, "--report", "same", "--allocations", "same"), "named twice"),
    ],
)
def test_a_wrong_request_is_refused_and_writes_nothing(arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert message in refusal(*arguments)
    assert list(tmp_path.iterdir()) == []


def test_an_input_is_never_overwritten(tmp_path):
    trial = edited(tmp_path, VIEDOC)
    assert "would be overwritten" in refusal(trial, "--report", trial)


def test_a_failure_while_writing_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(design, tally, allocation):
        raise TallyError("Broken.")

    monkeypatch.setattr("engine.simulation.replay.record", fail)
    old = written(tmp_path, "rows.csv", "yesterday's")
    assert "Broken" in refusal(VIEDOC, *SMALL, "--allocations", old)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["yesterday's"]

"""Runs `ivrs simulate` in this process, on the example trial files."""

import csv
import json
from pathlib import Path

from click.testing import CliRunner

from ivrs.cli import main

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "config/examples"
VIEDOC, SEALED, SRS, BLOCKS = (
    EXAMPLES / f"{name}.toml" for name in ("viedoc", "sealed-envelope", "srs", "blocks")
)


def simulate(*arguments):
    return CliRunner().invoke(main, ["simulate", *map(str, arguments)], catch_exceptions=False)


def figures(*arguments):
    result = simulate(*arguments, "--json")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)["designs"]


def refusal(*arguments):
    result = simulate(*arguments)
    assert (result.exit_code != 0, result.stdout) == (True, "")
    return result.stderr


def rows_of(folder, *arguments):
    """The design's figures, and its allocations."""
    [design] = figures(*arguments, "--allocations", folder / "rows.csv")
    with (folder / "rows.csv").open(encoding="utf-8", newline="") as file:
        return design, list(csv.DictReader(file))


def written(folder, name, text):
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


def edited(folder, example, *changes):
    text = example.read_text(encoding="utf-8")
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    return written(folder, "trial.toml", text)

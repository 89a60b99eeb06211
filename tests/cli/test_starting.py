"""From `ivrs trial new` to a rehearsed call, and the schema that an editor reads."""

import json
import os
import re
import signal
import subprocess
import sys
import tomllib
from contextlib import suppress
from itertools import product
from pathlib import Path

import pytest
import requests
from click.testing import CliRunner
from jsonschema import Draft202012Validator

from ivrs.actions.allocation.randomise import randomise
from ivrs.cli import main
from ivrs.protocol import read_protocol
from ivrs.protocol.schema import trial_file_schema
from ivrs.sandbox import invented
from ivrs.store.kits import Kit
from ivrs.store.sites import Site

ROOT = Path(__file__).parents[2]
TUTORIAL = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
EXAMPLES = sorted((ROOT / "config").rglob("*.toml"))


def new(*answers, folder=None):
    arguments = ["trial", "new", *([str(folder)] if folder else [])]
    return CliRunner().invoke(main, arguments, input="\n".join(answers) + "\n")


def schema_faults(text):
    document = json.loads(json.dumps(tomllib.loads(text), default=str))
    return [
        each.json_path for each in Draft202012Validator(trial_file_schema()).iter_errors(document)
    ]


def test_the_schema_takes_every_example_and_marks_a_slip():
    Draft202012Validator.check_schema(trial_file_schema())
    assert {path.name: f for path in EXAMPLES if (f := schema_faults(path.read_text()))} == {}
    text = (ROOT / "config/colon.toml").read_text()
    assert schema_faults(text.replace("probability =", "probabilty =")) == ["$.method"]
    assert schema_faults(text.replace('"range"', '"rang"')) == ["$.method.imbalance"]
    assert schema_faults(text.replace('"open"', '"closed"')) == ["$.blinding"]


@pytest.mark.slow
def test_every_kind_of_first_file_is_sound_whatever_is_typed(tmp_path):
    blindings = (["open"], ["single"], ["double", "kits"], ["double", "pharmacy"])
    factors = (["", "n"], ['Stade "TNM"', "I, II\\b", "Number", "a, b", "Site", "", "y"])
    for at, (blinding, own) in enumerate(product(blindings, factors)):
        arms = ["One", "A, a", 'Café "fort", B\\C, D', "2:1", "2:1:1"]
        result = new(
            "Essai «Héron»", "Bad id", "", *blinding, *arms, *own, "", folder=tmp_path / str(at)
        )
        assert result.exit_code == 0, result.output
        protocol = read_protocol(file := tmp_path / str(at) / "trial.toml")
        assert (protocol.id, protocol.blinding) == ("essai", blinding[0])
        assert [(a.name, a.ratio) for a in protocol.arms] == [
            ('Café "fort"', 2),
            ("B\\C", 1),
            ("D", 1),
        ]
        assert [f.name for f in protocol.factors] == ["stade_tnm", "site"] * (len(own) > 2)
        assert schema_faults(file.read_text()) == []


def test_the_files_import_once_they_are_filled_in_and_are_never_overwritten(world, tmp_path):
    folder = tmp_path / "new"
    new("Wren trial", "", "open", "A, B", "", "", "", "", folder=folder)
    assert world.ivrs("trial", "load", folder / "trial.toml").exit_code == 0
    for kind in ("site", "user"):
        text = (path := folder / f"{kind}s.csv").read_text()
        assert "no rows" in world.ivrs(kind, "import", "wren", path).stderr
        path.write_text(text + re.search("For example: (.*)", text)[1].replace(" / ", ","))
        assert "1 added" in world.ivrs(kind, "import", "wren", path).stdout
    assert "is there already" in new("Other", folder=folder).stderr
    assert read_protocol(folder / "trial.toml").name == "Wren trial"


@pytest.mark.slow
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_any_example_can_be_set_up_for_a_rehearsal(empty_world, example):
    world = empty_world
    protocol = invented.set_up(
        world.gateway, example.read_text(), "a long enough password"
    ).protocol
    world.trial = protocol.id
    stocked = {(kit.site_id, kit.type) for kit in world.rows(Kit)}
    types = {kind for part in protocol.kitted for kind in part.largest_doses}
    assert set(product([site.id for site in world.rows(Site)], types)) <= stocked
    assert len(world.rows(Site)) >= 2 and world.problems() == []


@pytest.mark.slow
def test_the_tutorial_works_as_it_is_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    asked = re.search(r"\$ ivrs trial new\n(.*?)\n```", TUTORIAL, re.DOTALL)[1].split("\n")
    prompts, answers = zip(
        *(re.fullmatch(r"(.*):(?: (.*))?", line).groups("") for line in asked), strict=True
    )
    printed = new(*answers).stdout
    assert [prompt for prompt in prompts if prompt not in printed] == []
    command = re.search(r"\$ (ivrs trial rehearse .*)", TUTORIAL)[1]
    assert command in printed
    real = {"DATABASE_URL": "postgresql://127.0.0.1:1/real"}
    with subprocess.Popen(
        [sys.executable, "-u", "-m", *command.split()],
        env=os.environ | real,
        stdout=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as rehearsal:

        def until(words):
            said = ""
            while words not in said:
                said += (line := rehearsal.stdout.readline())
                assert line, said
            return said

        try:
            phone = re.search(r"inbox +(\S+)", until("ivrs call heron"))[1]
            assert "Subject 1, 0, 0, 1 is randomised. The kit code" in ring(phone)
            text = (file := Path("heron/trial.toml")).read_text()
            file.write_text(text.replace("ratio = 1", "ratoi = 1"))
            assert 'Did you mean "ratio"?' in until("as it was before")
            better = "What is the patient's sex?"
            file.write_text(text.replace("Sex?", better))
            assert phone in until("ivrs call heron")
            assert "is randomised. The kit code" in ring(phone, better)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(rehearsal.pid, signal.SIGINT)
    assert rehearsal.returncode == 0 and [path.name for path in tmp_path.iterdir()] == ["heron"]


def ring(phone, sex="Sex?"):
    call = requests.post(f"{phone}/dial", json={}).json()
    for heard, keys in re.findall(r"\| ([^|]+) \| `(.+)` \|", TUTORIAL):
        assert heard.replace("Sex?", sex).lower() in call["said"].lower()
        call = requests.post(f"{phone}/press", json={"sid": call["sid"], "keys": keys}).json()
    return call["said"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ascend", "crash-3"])
def test_a_rehearsal_says_what_its_caller_could_not_guess(empty_world, name):
    world, text = empty_world, (ROOT / f"config/examples/{name}.toml").read_text()
    protocol = invented.set_up(world.gateway, text, "a long enough password").protocol
    world.trial = protocol.id
    with world.gateway.read() as work:
        given = list(invented.hints(work, protocol))[-1].split(": ")[1].split(", ")
    if name == "ascend":
        answers = {"vascular": "no", "sex": "Male", "age": "60"}
        assert world.do("101", randomise, site="01", subject=given[0], answers=answers).kits
    else:
        first = next(site.id for site in world.rows(Site) if site.identifier == "01")
        assert given == ["101", "102", "103", "104"]
        assert {kit.site_id for kit in world.rows(Kit) if kit.code in given} == {first}
    assert world.problems() == []

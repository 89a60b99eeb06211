"""What the archive holds, who may have it, and that its description is true."""

import hashlib
import hmac
import json
import re
import tomllib
from itertools import islice
from pathlib import Path

import pytest

import ivrs
from engine.draws import generate, keyed_draw
from ivrs.actions.allocation.envelopes import sequence
from ivrs.actions.setup.trials import seed_of
from ivrs.protocol import read_trial_text
from tests.archive.stranger import Archive, closed, rscript
from tests.changing import PLATFORM, SECOND
from tests.web.visitors import ADMIN, STATISTICIAN, audited, visitor
from tests.world import OPEN, SEED

SOURCE = Path(ivrs.__file__).parent
README = (SOURCE / "files/exports/trial_archive/README.md").read_text()


def test_each_stream_in_the_source_is_described_with_a_true_test_value(world):
    described = dict(re.findall(r"(?m)^\| `([^`]+)` \|.*\| (0\.\d+) \|$", README))
    assert described == {stream: str(keyed_draw(SEED, stream, 1)) for stream in described}
    files = [*SOURCE.rglob("*.py"), SOURCE.parent / "engine/decisions.py"]
    source = "".join(path.read_text() for path in files)
    used = re.findall(r'(?:keyed_draw|generate)\([\w., ]*seed, "([^"]+)"', source)
    used += re.findall(r'stream(?: = |\b[^\n]*\(\n[^\n]*\n\s*)f"(\w+) \{', source)
    assert set(used) == {re.sub(r" \d.*", "", stream) for stream in described}
    with world.load(PLATFORM + SECOND).gateway.read() as work:
        further = keyed_draw(seed_of(work, "plat", "second"), "arm", 1)
    draw, given = generate("knuth", SEED, "arm", 1)
    arms = ", ".join("AB"[k] for k in islice(sequence(SEED, 1, [1, 1]), 8))
    commitment = hashlib.sha256(SEED).hexdigest()
    for value in (SEED.hex(), commitment, further, f"s = {given}, and then {draw}", arms):
        assert str(value) in README


@pytest.mark.slow
def test_the_seed_is_in_no_file_until_the_trial_is_closed(open_trial, tmp_path):
    open_trial.load(amended := OPEN.replace("0.8", "0.9"), "Amendment").randomise("1001")
    running = Archive.of(open_trial, tmp_path)
    held = {str(p.relative_to(running.folder)) for p in running.folder.rglob("*.*")}
    assert [name for name in held if SEED.hex() in running.text(name)] == ["README.md"]  # a test's
    assert [name for name in held if f"`{name}`" not in README + "`README.md`"] == [
        name for name in held if name.startswith("trial-files/")
    ]
    archive = Archive.of(closed(open_trial), tmp_path)
    assert ("seed.txt" in held, archive.text("seed.txt")) == (False, SEED.hex() + "\n")
    assert [archive.text(f"trial-files/version-{n}.toml") for n in (1, 2)] == [OPEN, amended]
    kinds = [row["kind"] for row in archive.rows("events.csv")]
    assert kinds == ["version", "version", "allocation", "close"]
    assert [json.loads(e.after)["seed"] for e in audited(open_trial, "export")] == [False, True]


@pytest.mark.slow
def test_only_the_statistician_and_the_operator_can_have_it_and_only_unblinded(blind_trial):
    refused = closed(blind_trial).ivrs("export", "blind", "archive", "-o", "never.zip")
    assert (refused.exit_code, "--unblinded" in refused.output) == (1, True)
    ada, sam = visitor(blind_trial, ADMIN), visitor(blind_trial, STATISTICIAN)
    assert "Archive" not in ada.get("downloads").text
    assert "with the seed" in sam.get("downloads").text
    for path in ("downloads/archive", "downloads/archive?unblinded=yes"):
        assert ada.get(path).status == 403
    assert b"seed.txt" in sam.get("downloads/archive?unblinded=yes").response.data


def in_r(tmp_path, code):
    parts = sorted((SOURCE / "files/exports/trial_archive/checker").glob("[12]-*.R"))
    (tmp_path / "try.R").write_text("".join(part.read_text() for part in parts) + code)
    return rscript("try.R", folder=tmp_path).stdout.splitlines()


@pytest.mark.slow
def test_the_checkers_hashes_are_the_standard_ones_at_every_length(tmp_path):
    sizes = [*range(130), 65527, 65528, 65536, 70000]
    code = f"""for (n in c({str(sizes)[1:-1]})) {{
      bytes <- as.raw((seq_len(n) * 37) %% 256)
      cat(to_hex(sha256(bytes)), to_hex(hmac(as.raw(0:31), head(bytes, 200))), "\\n") }}"""
    messages = [bytes(k * 37 % 256 for k in range(1, n + 1)) for n in sizes]
    assert [line.split() for line in in_r(tmp_path, code)] == [
        [hashlib.sha256(each).hexdigest(), hmac.digest(SEED, each[:200], "sha256").hex()]
        for each in messages
    ]


def leaves(value, path=""):
    if isinstance(value, dict | list):
        items = value.items() if isinstance(value, dict) else enumerate(value, 1)
        return [leaf for key, each in items for leaf in leaves(each, f"{path}/{key}")]
    text = f"{value:.15g}" if type(value) in (int, float) else str(value).strip()
    return [f"{path} {(text.upper() if type(value) is bool else text).encode().hex()}"]


@pytest.mark.slow
def test_the_checker_reads_every_example_trial_file_as_python_does(tmp_path):
    files = sorted((SOURCE.parent / "config").rglob("*.toml"))
    (awkward := tmp_path / "awkward.toml").write_text(
        'a.b = 1_000\n"c.d" . e = [[1, -2.5e-1], [], [{ f = 0x1F }],]  # [g]\n'
        "h = '''\n'x' # \\n'''\n"
        'i = """one \\\n   two \\U0001F600 \\\\n""""\n'
        "[j.k]\nl = 2030-12-31\n[j]\nm = true\n[[n]]\n[[n.o]]\np = ''\n[[n]]\n[n.q]\nr = +1\n"
    )
    code = f"""show <- function(x, path) {{
      if (!is.list(x)) return(writeLines(paste(path, to_hex(charToRaw(
        if (is.numeric(x)) sprintf("%.15g", x) else as.character(x))))))
      for (k in seq_along(x)) show(x[[k]], paste0(path, "/", c(names(x)[k], k)[1])) }}
    for (file in c({json.dumps(list(map(str, [awkward, *files])))[1:-1]}))
      show(parse_text(read_text(file)), basename(file))"""
    expected = [
        leaf
        for file in (awkward, *files)
        for leaf in leaves(tomllib.loads(read_trial_text(file)), file.name)
    ]
    assert len(files) > 3
    assert sorted(in_r(tmp_path, code)) == sorted(expected)

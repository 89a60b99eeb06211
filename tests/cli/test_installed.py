"""`make test-installed`: the package works away from its checkout."""

import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def run(*command, **more):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **more)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def wheel(folder):
    run(sys.executable, "-m", "build", "--outdir", folder, ROOT)
    return next(folder.glob("*.whl"))


@pytest.mark.long
@pytest.mark.parametrize("source", [wheel, lambda _: f"git+{ROOT.as_uri()}"], ids=["wheel", "git"])
def test_the_demo_runs_from_an_installed_package(tmp_path, source):
    home = tmp_path / "venv"
    run(sys.executable, "-m", "venv", home)
    run(home / "bin/pip", "install", "--no-deps", source(tmp_path))
    # The locked dependencies are borrowed. A path added this way brings no .pth file with it, so
    # the checkout, which is installed there as editable, stays out of reach.
    [packages] = home.glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    where = run(home / "bin/python", "-c", "import ivrs; print(ivrs.__file__)", cwd=home)
    assert where.startswith(str(packages))

    output = run(home / "bin/ivrs", "demo", "--once", cwd=home)
    assert "The kit code is" in output and "The message has been delivered" in output
    tracked = run(
        "git", "ls-tree", "-r", "--name-only", "HEAD", "ivrs", "engine", "notifications", cwd=ROOT
    )
    assert [name for name in tracked.split() if not (packages / name).exists()] == []

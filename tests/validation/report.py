"""`make validation`: runs the tests behind each requirement, and reports what they did."""

import platform
import re
import subprocess
import sys
import tomllib
from collections import defaultdict
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path

from defusedxml.ElementTree import parse
from jinja2 import Environment

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
REQUIREMENTS = tomllib.loads((HERE / "requirements.toml").read_text())["requirements"]


def locate():
    """The file of each test function, by its name."""
    return {
        name: path.relative_to(ROOT).as_posix()
        for path in sorted((ROOT / "tests").rglob("test_*.py"))
        for name in re.findall(r"^def (test_\w+)", path.read_text(), re.MULTILINE)
    }


def read_results(junit):
    """Each function's cases, as (parameters, outcome)."""
    results = defaultdict(list)
    for case in parse(junit).iter("testcase"):
        name, _, parameters = case.get("name").partition("[")
        faults = [child.tag for child in case if child.tag in ("failure", "error", "skipped")]
        results[name].append((parameters.removesuffix("]"), faults[0] if faults else "passed"))
    return results


def trace(requirements, results):
    """A test that failed, was skipped or never ran leaves its requirement unmet."""
    traced = []
    for requirement in requirements:
        tests = {name: results.get(name) or [("", "not run")] for name in requirement["tests"]}
        met = all(outcome == "passed" for cases in tests.values() for _, outcome in cases)
        traced.append(requirement | {"tests": tests, "met": met})
    return traced


def render(traced):
    git = ["git", "describe", "--always", "--dirty= with uncommitted changes"]
    facts = {
        "Run at": f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC",
        "Commit": subprocess.run(git, cwd=ROOT, capture_output=True, text=True).stdout or "unknown",
        "System": f"{platform.platform()}, Python {platform.python_version()}",
        "Software": ", ".join(
            f"{name} {version(name)}" for name in ("ivrs-gateway", "flask", "sqlalchemy", "twilio")
        ),
    }
    template = Environment(autoescape=True).from_string((HERE / "report.html").read_text())
    return template.render(requirements=traced, facts=facts, files=locate())


def main():
    folder, files = ROOT / "build", locate()
    junit, page = folder / "validation.xml", folder / "validation.html"
    for stale in (junit, page):
        stale.unlink(missing_ok=True)
    tests = sorted({f"{files[name]}::{name}" for each in REQUIREMENTS for name in each["tests"]})
    run = [sys.executable, "-m", "pytest", "-q", "-n", "2", f"--junitxml={junit}", *tests]
    subprocess.run(run, cwd=ROOT)
    traced = trace(REQUIREMENTS, read_results(junit))
    page.write_text(render(traced))
    met = sum(each["met"] for each in traced)
    print(f"{met} of {len(traced)} requirements have all their tests passing. See {page}")
    return 0 if met == len(traced) else 1


if __name__ == "__main__":
    sys.exit(main())

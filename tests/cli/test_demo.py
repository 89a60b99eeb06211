"""The demo, as a new user meets it: in the terminal, in the browser phone, and with Ctrl-C."""

import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
import requests
from playwright.sync_api import expect

pytestmark = pytest.mark.slow


def shell(environment, command, typed=""):
    done = subprocess.run(
        ["sh", "-c", f". {environment} && {command}"], input=typed, text=True, capture_output=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_demo_calls_serves_and_leaves_nothing_behind(browser, tmp_path):
    real = {
        "DATABASE_URL": "postgresql://127.0.0.1:1/real",
        "IVRS_DATA_DIR": str(tmp_path / "real"),
    }
    with subprocess.Popen(
        [sys.executable, "-u", "-m", "ivrs", "demo"],
        env=os.environ | real,
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    ) as demo:
        try:
            printed = ""
            while "ivrs verify" not in printed:
                line = demo.stdout.readline()
                assert line, printed
                printed += line
            environment = re.search(r"\. (\S+/env)", printed)[1]
            check_what_was_printed(printed)
            use_the_browser_phone(browser.new_page(), re.search(r"inbox +(\S+)", printed)[1])
            use_the_terminal_phone(environment)
            family = psutil.Process(demo.pid).children(recursive=True)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(demo.pid, signal.SIGINT)
    assert demo.returncode == 0 and len(family) >= 4
    assert psutil.wait_procs(family, timeout=10)[1] == []
    assert not Path(environment).parent.exists() and list(tmp_path.iterdir()) == []


def check_what_was_printed(printed):
    assert printed.startswith("Setting up a double-blind sample trial...\n\nAn investigator")
    assert "Subject 2, 0, 0, 0 is randomised. The kit code is" in printed
    assert "The message has been delivered" in printed
    assert "Dev Nair has acknowledged it" in printed
    parts = re.split(r"\n(?=In an emergency|Or an admin|Meanwhile|The messages)", printed)
    told = [part.split()[0] for part in parts if re.search("Heronumab|Placebo", part)]
    assert told == ["In", "Meanwhile,"]


def use_the_browser_phone(page, address):
    page.add_init_script("window.spoken = []; speechSynthesis.speak = (s) => spoken.push(s.text)")
    page.goto(address)
    screen = page.locator("#screen li")
    expect(page.locator("#hint")).to_contain_text("101")
    page.get_by_role("button", name="Call").click()
    for step, keys in enumerate(["101#", "246810#", "1", "3001#", "1", "1", "70#", "1"]):
        expect(screen).to_have_count(2 * step + 1)
        for key in keys:
            page.get_by_role("button", name=key, exact=True).click()
    expect(page.locator("#inbox")).to_contain_text(
        "demo: subject 3001 randomised. Kit", timeout=20000
    )
    assert "The kit code is" in page.evaluate("spoken.at(-1)")
    page.get_by_label("Text message").fill("demo code 3001")
    page.get_by_role("button", name="Text").click()
    expect(page.locator("#screen")).to_contain_text("Reply with your PIN")
    fax = requests.get(address + page.locator("#inbox iframe").get_attribute("src"))
    assert fax.content.startswith(b"%PDF")
    page.get_by_role("button", name="Pick up").click()
    expect(page.locator("#screen")).to_contain_text("no longer ringing")


def use_the_terminal_phone(environment):
    called = shell(environment, "ivrs call demo", "102\n246810\n1\n3002\n1\n2\n45\n1\n")
    assert "Subject 3, 0, 0, 2 is randomised" in called
    texts = "demo rnd 3003 f 80 yes\n246810\n"
    texted = shell(environment, "ivrs call demo --text --from +12025550102", texts)
    assert "demo: subject 3003 randomised. Kit" in texted
    assert "Verified demo" in shell(environment, "ivrs verify demo")

"""The bedside worksheet."""

import io

import pytest
from pypdf import PdfReader

from ivrs.dialogue.script import call_script
from ivrs.dialogue.worksheet import as_html
from ivrs.protocol import parse_protocol
from tests.languages.trial import BLINDED, TRIAL
from tests.world import BLIND


@pytest.mark.parametrize("language", ["en", "fr", "es"])
def test_the_script_has_what_a_real_call_says_in_the_same_order(world, language):
    call = world.set_up(f'language = "{language}"\n{TRIAL}').signed_in("103")
    call.press("1", "01#", "1001#", "1", "2", "72#", "03021966#")
    heard = [said for who, said in call.transcript if who == "said"]
    *asked, confirm, _ = call_script(world.protocol).steps
    script = [" ".join(step.said + step.options) for step in asked]
    assert heard.pop(2).startswith(script.pop(2))  # the rest of the menu depends on the role
    assert script == heard[:-1]
    assert heard[-1].startswith(confirm.said[0]) and heard[-1].endswith(confirm.said[-1])


def test_the_command_takes_a_stored_trial_or_a_file_and_names_no_arm(world, tmp_path):
    (file := tmp_path / "trial.toml").write_text(BLINDED, "utf-8")
    sheet = world.load(BLINDED).ivrs("trial", "script", "tri", "--language", "fr").output
    assert sheet == world.ivrs("trial", "script", file, "--language", "fr").output
    for part in ("[ ] Pour Femme, tapez 1.", "___ kilos #", "d'au moins 40,5", "Le code du kit"):
        assert part in sheet
    assert "Surveillance" not in sheet and "5-FU" not in sheet
    assert "Not translated into de" in world.ivrs("trial", "script", file, "--language=de").stderr
    for wrong, cause in [
        (["tri", "--language=French"], "not a language tag"),
        (["other"], "no trial"),
        (["other.toml"], "Cannot read"),
    ]:
        refused = world.ivrs("trial", "script", *wrong)
        assert refused.exit_code == 1 and cause in refused.stderr


@pytest.mark.long
def test_the_sheet_prints_on_one_page_with_markup_left_as_text(browser):
    criterion = """[[questions]]
    name = "criterion{}"
    ask = "Is the count <b>under 100</b> in the last fourteen days?"
    type = "yes_no"
    require = "no"
    """
    page = browser.new_page()
    for more in (1, 4, 8, 12):
        trial = BLIND + "".join(map(criterion.format, range(more)))
        page.set_content(as_html(call_script(parse_protocol(trial), "fr")))
        for paper in ("A4", "Letter"):
            [sheet] = PdfReader(io.BytesIO(page.pdf(format=paper))).pages
            assert "<b>under" in sheet.extract_text()

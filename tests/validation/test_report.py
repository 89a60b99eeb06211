from tests.validation.report import REQUIREMENTS, locate, read_results, render, trace

JUNIT = """<testsuite>
<testcase name="test_good[sqlite]"/><testcase name="test_good[postgresql]"/>
<testcase name="test_mixed[sqlite]"/><testcase name="test_mixed[postgresql]"><failure/></testcase>
<testcase name="test_skipped"><skipped/></testcase>
</testsuite>"""


def test_every_test_that_a_requirement_names_exists():
    assert {name for each in REQUIREMENTS for name in each["tests"]} - locate().keys() == set()


def test_only_a_test_that_ran_and_passed_in_every_case_meets_a_requirement(tmp_path):
    (tmp_path / "junit.xml").write_text(JUNIT)
    names = ("test_good", "test_mixed", "test_skipped", "test_absent")
    requirements = [{"name": n, "statement": "", "tests": ["test_good", n]} for n in names]
    traced = trace(requirements, read_results(tmp_path / "junit.xml"))
    assert [each["met"] for each in traced] == [True, False, False, False]
    assert render(traced).count("NOT MET") == 3

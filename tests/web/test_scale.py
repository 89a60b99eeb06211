"""A large trial's pages make no more queries than a small one's, and fetch few rows."""

import pytest
from sqlalchemy import event
from sqlalchemy.orm import Session

from tests.web.crowd import PAGES, crowd
from tests.web.visitors import STATISTICIAN, visitor


def costs(reader):
    """For each page, the queries made and the most rows that one of them fetched."""
    fetched = []

    def count(state):
        result = state.invoke_statement().freeze()
        fetched.append(len(result.data))
        return result()

    event.listen(Session, "do_orm_execute", count)
    try:
        found = {}
        for path in PAGES:
            fetched.clear()
            assert reader.get(path).status == 200
            found[path] = len(fetched), max(fetched)
        return found
    finally:
        event.remove(Session, "do_orm_execute", count)


@pytest.mark.parametrize("count", [2_000, pytest.param(20_000, marks=pytest.mark.long)])
def test_lists_are_paged_in_sql_and_a_page_makes_a_fixed_number_of_queries(story, count):
    sam = visitor(story, STATISTICIAN)
    sam.get("sites")  # a process reads the trial file once
    small = costs(sam)
    crowd(story, count)
    for path, (queries, rows) in costs(sam).items():
        assert queries == small[path][0], path
        # These two read a row for each day, or each site's day, and the copies span 700 days.
        assert rows <= {"overview": 702, "reports/recruitment": 3 * 702}.get(path, 55), path
    assert f"51–100 of {count + 5:,}" in sam.get("subjects?page=2").text

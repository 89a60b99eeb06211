"""The quick way to run a statement must do just what SQLAlchemy's own does."""

from datetime import UTC, date, datetime, timedelta, timezone

import pytest
from sqlalchemy import (
    JSON,
    Boolean,
    Column,
    Date,
    Integer,
    LargeBinary,
    MetaData,
    String,
    Table,
    bindparam,
    insert,
    select,
    text,
    update,
)
from sqlalchemy.exc import IntegrityError, OperationalError
from sqlalchemy.orm import Session

from notifications import statements
from notifications.statements import FEW, run
from notifications.tables import UtcDateTime

THINGS = Table(
    "things",
    MetaData(),
    Column("id", Integer, primary_key=True),
    Column("name", String, unique=True),
    Column("state", String, default="new"),
    Column("flag", Boolean),
    Column("day", Date),
    Column("at", UtcDateTime),
    Column("data", JSON),
    Column("raw", LargeBinary),
)
ADD = insert(THINGS).returning(THINGS.c.id, THINGS.c.name)
NAMED = (
    select(THINGS)
    .where(THINGS.c.name.in_(bindparam("names", expanding=True)), THINGS.c.state == "new")
    .order_by(THINGS.c.id)
)
RENAME = update(THINGS).where(THINGS.c.name == bindparam("old"))


def thing(name):
    at = datetime(2030, 1, 1, 5, 30, tzinfo=timezone(timedelta(hours=5, minutes=30)))
    data = {"é": [1, None, "100% ?"]}
    return {
        "name": name,
        "flag": True,
        "day": date(2030, 2, 3),
        "at": at,
        "data": data,
        "raw": b"\0\xff",
    }


@pytest.fixture
def session(rig):
    with Session(rig.engine) as session:
        THINGS.create(session.connection())
        yield session


@pytest.mark.parametrize("count", [1, 2, FEW, FEW + 1])
def test_values_of_every_type_go_in_and_come_out_as_they_do_through_sqlalchemy(session, count):
    names = tuple(f"'%s' :{n}" for n in range(count))
    added = run(session, ADD, *map(thing, names))
    assert sorted(row.name for row in added) == sorted(names)
    rows = run(session, NAMED, {"names": names})
    assert rows == session.execute(NAMED, {"names": names}).all() and len(rows) == count
    expected = {"id": 1, "state": "new", **thing(names[0])}
    assert rows[0]._asdict() == expected and rows[0].at.tzinfo is UTC and rows[0].flag is True
    assert run(session, NAMED, {"names": ()}) == []


def test_one_statement_sets_just_the_columns_that_it_is_given_each_time(session):
    run(session, ADD, thing("a"), thing("b"))
    run(session, RENAME, {"old": "a", "name": "c"})
    run(session, RENAME, {"old": "b", "flag": False})
    rows = run(session, NAMED, {"names": ("a", "b", "c")})
    assert [(row.name, row.flag) for row in rows] == [("c", True), ("b", False)]


def test_no_value_is_quoted_in_an_error_or_kept_in_a_plan(session):
    run(session, ADD, {"name": "first", "state": "Placebo"})
    with pytest.raises(IntegrityError) as caught:
        run(session, ADD, {"name": "first", "state": "Placebo"})
    assert "Placebo" not in str(caught.value) + repr(statements._plans)


def test_a_connection_that_is_lost_is_not_used_again(rig, session):
    if rig.engine.dialect.name == "sqlite":
        pytest.skip("It has no connection to lose.")
    pid = session.scalar(text("SELECT pg_backend_pid()"))
    with rig.transact() as other:
        other.execute(text("SELECT pg_terminate_backend(:pid, 5000)"), {"pid": pid})
    with pytest.raises(OperationalError) as caught:
        run(session, NAMED, {"names": ("a",)})
    assert caught.value.connection_invalidated
    session.rollback()
    assert session.scalar(text("SELECT pg_backend_pid()")) != pid


def test_a_row_that_cannot_be_fetched_raises_the_usual_error(rig, session):
    if rig.engine.dialect.name != "sqlite":
        pytest.skip("It has fetched every row by the time that the statement returns.")
    run(session, ADD, {"name": "a"})
    session.execute(text("UPDATE things SET data = CAST(x'ff' AS TEXT)"))
    with pytest.raises(OperationalError, match="Could not decode"):
        run(session, NAMED, {"names": ("a",)})

"""What a transaction sees on PostgreSQL, where the gateway begins each one itself."""

import pytest
from sqlalchemy import text


@pytest.mark.slow
@pytest.mark.parametrize("database", ["postgresql"])
def test_readers_writers_and_programs_each_get_the_level_that_they_ask_for(world):
    database = world.gateway.database

    def seen(engine):
        with engine.connect() as connection:
            ids = {connection.scalar(text("SELECT txid_current()")) for _ in range(2)}
            return connection.scalar(text("SHOW transaction_isolation")), len(ids)

    asking = database.engine.execution_options
    assert seen(asking(isolation_level="SERIALIZABLE")) == ("serializable", 1)
    assert seen(asking(isolation_level="AUTOCOMMIT")) == ("read committed", 2)
    for _ in range(3):  # on the same connections
        assert seen(database.reader) == ("repeatable read", 1)
        assert seen(database.writer) == ("read committed", 1)

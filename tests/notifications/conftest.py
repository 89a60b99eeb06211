import pytest
from sqlalchemy import text

from notifications.tables import Base
from tests.notifications.rig import Rig, providers_of


@pytest.fixture(scope="session")
def outbox_database(postgres):
    return postgres.create()


@pytest.fixture(params=["sqlite", "postgresql"])
def rig(request, tmp_path, sandbox):
    """An empty outbox on each database in turn, pointed at the sandbox."""
    if request.param == "sqlite":
        rig = Rig(f"sqlite:///{tmp_path / 'outbox.sqlite3'}", providers_of(sandbox))
    else:
        rig = Rig(request.getfixturevalue("outbox_database"), providers_of(sandbox))
    with rig.engine.begin() as connection:
        Base.metadata.create_all(connection)
        if request.param == "postgresql":
            connection.execute(text(f"TRUNCATE {', '.join(Base.metadata.tables)} RESTART IDENTITY"))
    yield rig
    rig.engine.dispose()


@pytest.fixture
def callbacks(rig, sandbox):
    """The providers' callbacks reach the outbox. Gives a function that waits for them."""
    with rig.taking_callbacks():
        yield sandbox.settle
        sandbox.settle()
    assert set(sandbox.callback_answers) <= {204}

import shutil

import pytest
from hypothesis import settings

from ivrs.store import schema
from tests.world import BLIND, OPEN, World, settings_for

pytest_plugins = ["tests.services", "tests.browser"]

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def database():
    """SQLite, unless the test is marked with tests.world.both_databases."""
    return "sqlite"


@pytest.fixture(scope="session")
def sqlite_template(tmp_path_factory):
    directory = tmp_path_factory.mktemp("template")
    schema.upgrade(settings_for(directory))
    return directory


@pytest.fixture(scope="session")
def postgres_template(postgres, tmp_path_factory):
    url = postgres.create()
    schema.upgrade(settings_for(tmp_path_factory.mktemp("template"), database_url=url))
    return url


@pytest.fixture
def make_world(request, database, tmp_path):
    """Makes installations with no trial yet. Keyword arguments are settings."""
    made = []

    def make(**more):
        directory = tmp_path / f"data{len(made)}"
        if database == "sqlite":
            shutil.copytree(request.getfixturevalue("sqlite_template"), directory)
        else:
            postgres = request.getfixturevalue("postgres")
            url = more["database_url"] = postgres.create(
                request.getfixturevalue("postgres_template")
            )
            request.addfinalizer(lambda: postgres.drop(url))
        made.append(World(settings_for(directory, **more)))
        request.addfinalizer(made[-1].gateway.close)
        return made[-1]

    return make


@pytest.fixture
def world(make_world):
    return make_world()


@pytest.fixture
def open_trial(world):
    """The open trial `colon`, with its sites and people."""
    return world.set_up(OPEN)


@pytest.fixture
def blind_trial(world):
    """The double-blind trial `blind`, with its sites, people and kits."""
    return world.set_up(BLIND).stock()

import pytest


@pytest.fixture
def load(tmp_path):
    """Runs `ivrs KIND import` on a file that holds `content`."""

    def run(world, kind, content, *options):
        path = tmp_path / "upload"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return world.ivrs(kind, "import", world.trial, path, *options)

    return run

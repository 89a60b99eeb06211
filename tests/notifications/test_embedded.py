import os
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from notifications.embedded import EmbeddedValkey, QueueDidNotStart
from notifications.queue import connect

ABANDON = """
import os, sys
from notifications.embedded import EmbeddedValkey
server = EmbeddedValkey(sys.argv[1])
server.start()
print(server.pid, flush=True)
os._exit(1)
"""


def answers(server):
    with connect(server.url, timeout=20) as redis:
        return redis.ping()


def running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize("name", ["é 50%?#", "long" * 40], ids=["odd", "long"])
def test_it_runs_in_any_folder_and_leaves_nothing_running(tmp_path_factory, name):
    folder = tmp_path_factory.mktemp("q") / name
    with EmbeddedValkey(folder) as server:
        pid = server.pid
        assert answers(EmbeddedValkey(folder))
        socket = Path(connect(server.url).get_connection_kwargs()["path"])
        assert socket.stat().st_mode & 0o077 == 0
    assert not running(pid)
    assert not socket.exists()


@pytest.mark.parametrize("fate", [signal.SIGCONT, signal.SIGSTOP, signal.SIGKILL])
def test_it_replaces_a_server_left_running_hung_or_dead_by_a_killed_owner(tmp_path, fate):
    command = [sys.executable, "-c", ABANDON, str(tmp_path)]
    orphan = int(
        subprocess.run(command, stdout=subprocess.PIPE, cwd=Path(__file__).parents[2]).stdout
    )
    os.kill(orphan, fate)
    with EmbeddedValkey(tmp_path) as server:
        assert answers(server)
        assert not running(orphan)


def test_a_stale_process_id_is_not_killed(tmp_path):
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as bystander:
        (tmp_path / "valkey.pid").write_text(str(bystander.pid))
        with EmbeddedValkey(tmp_path):
            assert bystander.poll() is None


def test_a_second_user_of_a_folder_shares_the_server_and_leaves_it_running(tmp_path):
    with EmbeddedValkey(tmp_path) as owner:
        with EmbeddedValkey(tmp_path) as guest:
            assert answers(guest)
        assert running(owner.pid)
        assert answers(owner)


def test_a_socket_folder_that_others_can_enter_is_refused(tmp_path):
    server = EmbeddedValkey(tmp_path / ("long" * 40))
    folder = Path(server.url.removeprefix("unix://")).parent
    folder.mkdir()
    try:
        folder.chmod(0o755)
        with pytest.raises(QueueDidNotStart, match="private folder"):
            server.start()
    finally:
        folder.rmdir()

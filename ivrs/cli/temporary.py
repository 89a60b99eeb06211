"""An installation that reaches nothing outside this machine, and is gone when it stops."""

import logging
import os
import re
import shlex
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ivrs.actions.core.gateway import Gateway
from ivrs.errors import Refusal
from ivrs.sandbox.phone import Network, over_http
from ivrs.sandbox.providers import Sandbox
from ivrs.settings import Settings
from ivrs.store import schema
from notifications import queue

START_SECONDS = 60

# It must not reach a real database, provider or proxy that the shell knows of.
_OUTSIDE = re.compile(r"(TWILIO|CARRIERS|IVRS)_.*|.*_PROXY|WEB_CONCURRENCY|DYNO", re.IGNORECASE)
_STOPS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


@dataclass(frozen=True)
class Installation:
    gateway: Gateway
    directory: Path
    port: int
    environment: dict[str, str]

    @property
    def address(self) -> str:
        return f"http://127.0.0.1:{self.port}"

    def network(self, key: str, carrier: str = "twilio") -> Network:
        return Network(self.address, key, over_http(self.address), carrier)

    def stopped(self, how: str = "stopped") -> Refusal:
        return Refusal(f"The gateway {how}:\n{(self.directory / 'serve.log').read_text()}")

    @contextmanager
    def serving(self) -> Iterator["subprocess.Popen[bytes]"]:
        command = [sys.executable, "-m", "ivrs", "serve", "--port", str(self.port)]
        with (
            (self.directory / "serve.log").open("w") as output,
            subprocess.Popen(command, stdout=output, stderr=output) as server,
        ):
            try:
                deadline = time.monotonic() + START_SECONDS
                while not _listens(self.port):
                    if server.poll() is not None or time.monotonic() > deadline:
                        raise self.stopped("did not start")
                    time.sleep(0.05)
                yield server
            finally:
                server.terminate()
                server.wait()

    def write_environment(self) -> Path:
        """A file for a shell to read, so that its commands come here."""
        lines = [f"export {name}={shlex.quote(value)}" for name, value in self.environment.items()]
        lines.append(f'export PATH={shlex.quote(str(Path(sys.executable).parent))}:"$PATH"')
        lines.append("unset DATABASE_URL REDIS_URL IVRS_SECRET_KEY")
        path = self.directory / "env"
        path.write_text("\n".join(lines) + "\n")
        return path


@contextmanager
def installation(sandbox: Sandbox, port: int) -> Iterator[Installation]:
    """Its settings become the only ones of this process and its children."""
    # The queue starts with the server, and nothing is waiting on it before then.
    logging.getLogger(queue.__name__).setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory(prefix="ivrs-demo-") as folder:
        own = {"IVRS_DATA_DIR": folder, "IVRS_PUBLIC_URL": f"http://127.0.0.1:{port}"}
        for name in list(os.environ):
            if _OUTSIDE.fullmatch(name) or name.lower() in Settings.model_fields:
                del os.environ[name]
        os.environ.update(environment := sandbox.environment() | own)
        schema.upgrade(settings := Settings())
        with closing(Gateway(settings)) as gateway:
            yield Installation(gateway, Path(folder), port, environment)


@contextmanager
def until_interrupted() -> Iterator[None]:
    def interrupt(*_: Any) -> None:
        """Only once, so that a second Ctrl-C cannot cut the clearing up short."""
        for each in _STOPS:
            signal.signal(each, signal.SIG_IGN)
        raise KeyboardInterrupt

    for each in _STOPS:
        signal.signal(each, interrupt)
    with suppress(KeyboardInterrupt):
        yield


def free_port(wanted: int) -> int:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind(("127.0.0.1", wanted))
        except OSError:
            probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def _listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0

"""`ivrs serve`, `ivrs web` and `ivrs worker`."""

import signal
import subprocess
import sys
import threading
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import click
from gunicorn.app.base import BaseApplication

from ivrs.cli.opening import open_gateway
from ivrs.settings import Settings
from notifications.embedded import EmbeddedValkey

port_option = click.option(
    "--port", type=click.IntRange(1, 65535), default=8000, envvar="PORT", show_default=True
)
host_option = click.option("--host", default="127.0.0.1", envvar="IVRS_HOST", show_default=True)


def _queue(settings: Settings) -> AbstractContextManager[object]:
    return nullcontext() if settings.redis_url else EmbeddedValkey(settings.data_dir)


class _Server(BaseApplication):  # type: ignore[misc]
    def __init__(self, **options: Any) -> None:
        self.options = options
        super().__init__()

    def load_config(self) -> None:
        for name, value in self.options.items():
            self.cfg.set(name, value)

    def load(self) -> object:
        from ivrs.app import create_app

        return create_app()


@click.command()
@port_option
@host_option
@click.option("--processes", type=click.IntRange(1), default=1, envvar="WEB_CONCURRENCY")
def web(port: int, host: str, processes: int) -> None:
    """Run the web process alone."""
    with open_gateway():
        pass  # a wrong set-up is reported here, once, and not by each process in turn
    _Server(bind=f"{host}:{port}", workers=processes, worker_class="gthread", threads=8).run()


@click.command()
def worker() -> None:
    """Run the worker alone."""
    from ivrs.actions.chores import run_chores
    from notifications.worker import run

    with open_gateway() as gateway, _queue(settings := gateway.settings):
        chores = [partial(run_chores, gateway)]
        self_signed = settings.redis_accept_self_signed
        run(
            gateway.transact,
            gateway.keys,
            settings.providers,
            settings.queue_url,
            chores,
            self_signed,
        )


@click.command()
@port_option
@host_option
def serve(port: int, host: str) -> None:
    """Run the web process and the worker, with the embedded queue if REDIS_URL is unset."""
    with open_gateway() as gateway:
        settings = gateway.settings
    stop = threading.Event()
    for each in (signal.SIGINT, signal.SIGTERM):
        signal.signal(each, lambda *_: stop.set())
    with _queue(settings):
        children = [
            subprocess.Popen([sys.executable, "-m", "ivrs", *arguments])
            for arguments in (["web", "--port", str(port), "--host", host], ["worker"])
        ]
        while not stop.wait(0.1) and all(child.poll() is None for child in children):
            pass
        for child in children:
            child.terminate()
        for child in children:
            child.wait()
    sys.exit(0 if stop.is_set() else 1)

"""The web processes, under gunicorn."""

import errno
import gc
import logging
import re
import socket
import time
from typing import Any

from flask import Flask, Response, g, request
from gunicorn.app.base import BaseApplication
from gunicorn.arbiter import Arbiter
from gunicorn.glogging import Logger

from ivrs.errors import Refusal
from ivrs.operations import limits, logs
from ivrs.operations.thread_pools import PooledWorker

GRACE_SECONDS = 25  # Heroku kills at 30
PORT_WAIT_SECONDS = 8
# Longer than a proxy keeps an idle connection (Heroku's: 90), or it could use one as it closes.
KEEP_ALIVE_SECONDS = 95
YOUNG_OBJECTS = 10_000  # between collections; with Python's own 700, each step would have several

log = logging.getLogger(__name__)

# Twilio's form of id, or the other carriers'.
_SID = re.compile(r"[A-Z]{2}[0-9a-f]{32}|[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")


def listen(host: str, port: int) -> socket.socket:
    """Waits a little, since the processes of a run that was killed may still be leaving."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    deadline = time.monotonic() + PORT_WAIT_SECONDS
    while True:
        try:
            return socket.create_server((host, port), family=family, backlog=2048)
        except OSError as error:
            if error.errno != errno.EADDRINUSE or time.monotonic() > deadline:
                cause = str(error.strerror).partition(" (while")[0]
                raise Refusal(
                    f"Cannot listen on {host} port {port}: {cause}. "
                    "Stop what is using it, or give another --host or --port."
                ) from None
        time.sleep(0.1)


def log_requests(app: Flask) -> None:
    """The route's pattern is logged, since a path or a query can hold a subject or a token."""

    def begin() -> None:
        g.began = time.perf_counter()
        logs.call_id.set("")
        if (request.blueprint or "").startswith(("twilio", "carriers_")):
            sid = request.form.get("CallSid") or request.form.get("MessageSid", "")
            logs.call_id.set(sid if _SID.fullmatch(sid) else "")

    @app.after_request
    def end(response: Response) -> Response:
        if request.path != "/healthz" or response.status_code != 200:
            fields = {
                "method": request.method if request.url_rule else None,
                "route": request.url_rule.rule if request.url_rule else None,
                "status": response.status_code,
                "ms": round((time.perf_counter() - g.began) * 1000, 1),
                "client": request.remote_addr,
            }
            log.info("request", extra={"fields": fields})
        return response

    app.before_request_funcs.setdefault(None, []).insert(0, begin)


def run(app: Flask, descriptor: int, processes: int) -> None:
    """Serve on a listening socket until told to stop. The app must have no connection open."""
    options = {
        "bind": f"fd://{descriptor}",
        "workers": processes,
        "worker_class": PooledWorker,
        "worker_connections": limits.CONNECTIONS,
        "logger_class": _Logger,
        "graceful_timeout": GRACE_SECONDS,
        "keepalive": KEEP_ALIVE_SECONDS,
        "control_socket_disable": True,
    }
    gc.freeze()  # or a caller now and then waits while all that was imported is looked over
    gc.set_threshold(YOUNG_OBJECTS)
    _Arbiter(_Application(app, options)).run()


class _Application(BaseApplication):  # type: ignore[misc]
    def __init__(self, app: Flask, options: dict[str, Any]) -> None:
        self._app, self._options = app, options
        super().__init__()

    def load_config(self) -> None:
        for name, value in self._options.items():
            self.cfg.set(name, value)

    def load(self) -> Flask:
        return self._app


class _Arbiter(Arbiter):  # type: ignore[misc]
    def handle_int(self) -> None:
        self.handle_term()

    def handle_hup(self) -> None:
        """The settings cannot change while it runs, so there is nothing to reload."""
        self.handle_term()


class _Logger(Logger):  # type: ignore[misc]
    """Hands gunicorn's records to the process's own handler, under their callers' names."""

    def setup(self, cfg: Any) -> None:
        self.loglevel = logging.INFO
        self.error_log.setLevel(logging.INFO)
        self.error_log.propagate = True
        for level in ("info", "warning", "error", "critical", "exception"):
            setattr(self, level, getattr(self.error_log, level))

"""The real `ivrs serve`, or separate web and worker processes, for a World."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress

import psutil
import requests

from ivrs.sandbox.phone import Network, over_http

START_SECONDS = 90


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def wait_until(condition, what, seconds=START_SECONDS):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"Waited in vain for {what}.")
        time.sleep(0.05)
    return result


def is_running(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


class Stack:
    """Use as a context manager. While it runs, `world.dial()` and the like go through it.

    `workers=None` runs `ivrs serve`; a number runs `ivrs web` and that many of `ivrs worker`.
    Further keywords are environment variables, such as `**sandbox.environment()`. Its public
    address is its own, so that the sandbox's callbacks reach it.
    """

    def __init__(self, world, *, processes=1, workers=None, port=None, **environment):
        self.world, self.port = world, port or free_port()
        self.address = f"http://127.0.0.1:{self.port}"
        own = {"IVRS_PUBLIC_URL": self.address, "IVRS_HOST": "127.0.0.1"}
        self.environment = {**os.environ, **world.environment, **own, **environment}
        options = ["--port", str(self.port), "--processes", str(processes)]
        self.commands = {"serve" if workers is None else "web": options}
        self.commands |= {f"worker.{k}": [] for k in range(workers or 0)}
        self.running = {}  # a command's name, and its Popen
        self.log_file = world.settings.data_dir / f"stack-{self.port}.log"
        self._seen = set()
        self.network = self.new_network()

    def new_network(self):
        """One with connections of its own, for another thread."""
        public = self.environment["IVRS_PUBLIC_URL"] or self.address
        return Network(public, self.environment["TWILIO_AUTH_TOKEN"], over_http(self.address))

    def __enter__(self):
        try:
            self.start()
        except BaseException:
            self.close()
            raise
        self.world.network = self.network
        return self

    def __exit__(self, *_):
        del self.world.network
        self.close()

    def command(self, name):
        return [sys.executable, "-m", "ivrs", name.partition(".")[0], *self.commands[name]]

    def start(self):
        """Start each command that is not running, and wait for /healthz."""
        self.log_file.parent.mkdir(parents=True, exist_ok=True)
        for name in self.commands:
            if name not in self.running or self.running[name].poll() is not None:
                with self.log_file.open("a") as log:
                    self.running[name] = subprocess.Popen(
                        self.command(name),
                        env=self.environment,
                        stdin=subprocess.DEVNULL,
                        stdout=log,
                        stderr=log,
                        start_new_session=True,
                    )
        wait_until(self._healthy, "/healthz")
        self.processes()

    def _healthy(self):
        if any(process.poll() is not None for process in self.running.values()):
            raise RuntimeError(f"The gateway did not start:\n{self.log}")
        with suppress(requests.RequestException):
            return self.get("/healthz", timeout=2).ok
        return False

    def get(self, path, timeout=30, **more):
        return requests.get(self.address + path, timeout=timeout, **more)

    def processes(self):
        """Every live process that it has started, the orphans included."""
        for process in self.running.values():
            if process.poll() is None:
                self._seen.add(psutil.Process(process.pid))
        for process in list(self._seen):
            with suppress(psutil.NoSuchProcess):
                self._seen.update(process.children(recursive=True))
        self._seen = set(filter(is_running, self._seen))
        return sorted(self._seen, key=lambda process: process.pid)

    @property
    def pids(self):
        """The live processes by role. Those that answer requests are "web", under a "master"."""
        roles = {"serve": [], "master": [], "web": [], "worker": [], "queue": []}
        for process in self.processes():
            with suppress(psutil.Error):
                words = process.cmdline()
                role = words[3] if words[1:3] == ["-m", "ivrs"] else "queue"
                if role == "web" and process.parent().cmdline() != words:
                    role = "master"
                if "valkey" in process.name() or role != "queue":
                    roles[role].append(process.pid)
        return roles

    def kill(self, pid):
        """kill -9 one of its processes, and wait until that one has gone."""
        for process in self.processes():
            if process.pid == pid:
                with suppress(psutil.NoSuchProcess):
                    process.kill()
                wait_until(lambda gone=process: not is_running(gone), "a process to die")
        for started in self.running.values():
            if started.pid == pid:
                started.wait()

    @property
    def log(self):
        return self.log_file.read_text()

    @property
    def records(self):
        return [json.loads(line) for line in self.log.splitlines()]

    def stop(self, how=signal.SIGTERM):
        """Signal each command's process group, as a terminal would. Returns the exit codes."""
        self.processes()
        for process in self.running.values():
            if process.poll() is None:
                os.killpg(process.pid, how)
        return [process.wait(START_SECONDS) for process in self.running.values()]

    def close(self):
        try:
            self.stop()
        finally:
            for process in self.processes():
                self.kill(process.pid)

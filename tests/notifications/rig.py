"""A small application around the outbox: a database, a cipher, and the two callback routes."""

import json
import os
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from sqlalchemy import create_engine, event, select
from sqlalchemy.orm import Session
from twilio.request_validator import RequestValidator
from werkzeug import Request, Response
from werkzeug.serving import make_server

from notifications import outbox, receipts, worker
from notifications.config import Providers
from notifications.outbox import Draft, Message, Route

EMAIL = Route("email", "ada@example.org")
MOBILE = Route("sms", "+447700900123")
FAX = Route("fax", "+441632960123")
ADMIN = Route("email", "admin@example.org")
ARM = "Zanubrutinib"
SECRET = {"body": f"Subject 0042 has {ARM}.", "confidential": True}

# For tests in which the kind of database plays no part.
one_database = pytest.mark.parametrize("rig", ["sqlite"], indirect=True)


class AesCipher:
    def __init__(self, key=b"k" * 32):
        self._aes = AESGCM(key)

    def encrypt(self, text):
        nonce = os.urandom(12)
        return nonce + self._aes.encrypt(nonce, text.encode(), None)

    def decrypt(self, data):
        return self._aes.decrypt(data[:12], data[12:], None).decode()


def draft(*routes, **changes):
    plain = Draft(routes, "Dr Ada Okafor", "Subject 0042", "Hello.", "colon", "notice")
    return replace(plain, **{"sender": "+15005550006", "alert": (ADMIN,), **changes})


def until(condition, timeout=30):
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline, "It never happened."
        time.sleep(0.02)


def providers_of(sandbox):
    return Providers(**{name.lower(): value for name, value in sandbox.environment().items()})


class Rig:
    def __init__(self, database_url, providers):
        self.database_url, self.providers = database_url, providers
        self.cipher = AesCipher()
        self.engine = create_engine(database_url)
        # How far the tests have moved the clock on.
        self.ahead = timedelta()
        if self.engine.dialect.name == "sqlite":

            @event.listens_for(self.engine, "connect")
            def configure(connection, _):
                connection.isolation_level = None
                connection.execute("PRAGMA busy_timeout = 20000")
                connection.execute("PRAGMA journal_mode = WAL")
                connection.execute("PRAGMA foreign_keys = ON")

            event.listen(self.engine, "begin", lambda c: c.exec_driver_sql("BEGIN IMMEDIATE"))

    @property
    def now(self):
        return datetime.now(UTC) + self.ahead

    @contextmanager
    def transact(self) -> Iterator[Session]:
        with Session(self.engine, expire_on_commit=False) as session, session.begin():
            yield session

    def configure(self, **changes):
        self.providers = replace(self.providers, **changes)

    def add_all(self, drafts):
        with self.transact() as session:
            return outbox.add(session, drafts, self.cipher, self.now)

    def add(self, *routes, **changes):
        return self.add_all([draft(*routes, **changes)])[0].id

    def drain(self, after=0):
        self.ahead += timedelta(seconds=after)
        return worker.drain(self.transact, self.cipher, self.providers, self.now)

    def send(self, *routes, **changes):
        message_id = self.add(*routes, **changes)
        self.drain()
        return self.message(message_id)

    def message(self, message_id=1):
        with self.transact() as session:
            return session.get_one(Message, message_id)

    def messages(self):
        with self.transact() as session:
            return session.scalars(select(Message).order_by(Message.id)).all()

    def outcome(self, message_id=1):
        with self.transact() as session:
            return outbox.outcome(session, message_id)

    @contextmanager
    def taking_callbacks(self):
        server = make_server("127.0.0.1", 0, Request.application(self._callback), threaded=True)
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        base = f"http://127.0.0.1:{server.port}"
        self.configure(sms_status_url=f"{base}/sms", fax_status_url=f"{base}/fax")
        try:
            yield
        finally:
            server.shutdown()

    def _callback(self, request):
        if request.path == "/sms":
            validator = RequestValidator(self.providers.twilio_auth_token)
            signature = request.headers["X-Twilio-Signature"]
            signed = validator.validate(request.url, request.form, signature)
            receive, content = receipts.sms_status, request.form
        else:
            key = self.providers.telnyx_public_key
            signed = receipts.telnyx_signed(key, request.headers, request.data, datetime.now(UTC))
            receive, content = receipts.fax_status, request.data
        if not signed:
            return Response(status=403)
        with self.transact() as session:
            receive(session, self.cipher, request.args, content, self.now)
        return Response(status=204)

    @contextmanager
    def worker(self, redis_url, folder, **timings):
        """A worker process. `timings` may set the seconds of a `sweep` or a `lease`."""
        given = [self.database_url, asdict(self.providers), redis_url, str(folder), timings]
        command = [sys.executable, "-m", "tests.notifications.worker_process", json.dumps(given)]
        with (folder / "worker.log").open("a") as log:
            process = subprocess.Popen(command, cwd=Path(__file__).parents[2], stderr=log)
        try:
            yield process
        finally:
            process.kill()
            process.wait()

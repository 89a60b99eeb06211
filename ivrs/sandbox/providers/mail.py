"""A mail server, which is also an email-to-fax gateway."""

import asyncio
import logging
import socket
import threading
from email import message_from_bytes, policy
from ssl import SSLContext
from typing import Any

from aiosmtpd.smtp import SMTP, Envelope, Session

from ivrs.sandbox.providers.faults import Faults
from ivrs.sandbox.providers.inbox import Inbox, Received

FAX_GATEWAY = "fax.sandbox.invalid"


class MailServer:
    """`smtps` wraps the whole connection in TLS. `options` go to aiosmtpd's SMTP."""

    def __init__(self, inbox: Inbox, smtps: SSLContext | None = None, **options: Any) -> None:
        self.faults = Faults()
        self.port = 0
        self._inbox, self._smtps, self._options = inbox, smtps, options

    def __enter__(self) -> "MailServer":
        # aiosmtpd logs every line of every message.
        logging.getLogger("mail.log").setLevel(logging.ERROR)
        # Its Controller cannot be given a bound socket, so would race for a free port.
        listener = socket.create_server(("127.0.0.1", 0))
        # Or each line of a reply after the first waits 40 ms for an acknowledgement.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.port = listener.getsockname()[1]
        self._loop = asyncio.new_event_loop()
        self._stop = asyncio.Event()
        self._thread = threading.Thread(target=self._run, args=[listener], daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.faults.mend()
        self._loop.call_soon_threadsafe(self._stop.set)
        self._thread.join()

    def _run(self, listener: socket.socket) -> None:
        def converse() -> SMTP:
            return SMTP(self, hostname="sandbox", enable_SMTPUTF8=True, **self._options)

        async def serve() -> None:
            server = await self._loop.create_server(converse, sock=listener, ssl=self._smtps)
            await self._stop.wait()
            server.close()

        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.run(serve())

    async def handle_DATA(self, server: SMTP, session: Session, envelope: Envelope) -> str:
        fault = await asyncio.to_thread(self.faults.take)
        if fault.error:
            return f"{fault.error} Sandbox error"
        mail = message_from_bytes(envelope.original_content or b"", policy=policy.default)
        text = mail.get_body(("plain",))
        body = text.get_content().replace("\r\n", "\n") if text else ""
        pdf = next((part.get_content() for part in mail.iter_attachments()), None)
        sender, subject = str(mail["From"]), str(mail["Subject"] or "").lstrip()
        for address in envelope.rcpt_tos:
            number, _, domain = address.rpartition("@")
            if domain == FAX_GATEWAY:
                self._inbox.put(Received("fax", f"+{number}", sender, subject, body, pdf))
            else:
                self._inbox.put(Received("email", address, sender, subject, body, pdf))
        if fault.drop and server.transport:
            server.transport.close()
        return "250 OK"

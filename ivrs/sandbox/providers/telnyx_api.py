"""Telnyx's fax API."""

import json
import secrets
import time
import uuid
from base64 import b64encode
from typing import Any

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from flask import Blueprint, Response, jsonify, request

from ivrs.sandbox.providers.callbacks import Callback, Courier
from ivrs.sandbox.providers.faults import Faults
from ivrs.sandbox.providers.inbox import Inbox, Received


class TelnyxApi:
    def __init__(self, inbox: Inbox, courier: Courier) -> None:
        self.faults = Faults()
        self.api_key = "KEY" + secrets.token_hex(16)
        self.connection_id = str(secrets.randbits(60))
        # The fax application's own webhook. When it is set, the one in a request is ignored,
        # which is what Telnyx's specification implies for an uploaded file.
        self.application_url = ""
        self.faxes: dict[str, dict[str, Any]] = {}
        self._key = Ed25519PrivateKey.generate()
        self.public_key = b64encode(self._key.public_key().public_bytes_raw()).decode()
        self._inbox, self._courier = inbox, courier

    def blueprint(self) -> Blueprint:
        api = Blueprint("telnyx", __name__, url_prefix="/v2")
        api.before_request(self._authenticate)
        api.post("/faxes")(self._create)
        api.get("/faxes/<fax_id>")(self._fetch)
        return api

    def sign(self, body: bytes) -> dict[str, str]:
        """The headers of a webhook with this body, sent now."""
        timestamp = str(int(time.time()))
        signature = self._key.sign(timestamp.encode() + b"|" + body)
        return {
            "Content-Type": "application/json",
            "telnyx-timestamp": timestamp,
            "telnyx-signature-ed25519": b64encode(signature).decode(),
        }

    def _authenticate(self) -> Response | None:
        known = request.headers.get("Authorization") == f"Bearer {self.api_key}"
        return None if known else _error(401)

    def _create(self) -> Response:
        form = request.form
        pdf = request.files["contents"].read() if "contents" in request.files else b""
        fault = self.faults.take()
        if fault.error:
            return _error(fault.error)
        addressed = form.get("to") and form.get("from")
        if not (addressed and form.get("connection_id") == self.connection_id and pdf):
            return _error(422)
        fax_id = str(uuid.uuid4())
        queued = {"id": fax_id, "to": form["to"], "from": form["from"], "status": "queued"}
        history: list[dict[str, Any]] = [queued, queued | {"status": "sending"}]
        if fault.undelivered:
            history.append(queued | {"status": "failed", "failure_reason": fault.undelivered})
        elif not fault.stuck:
            history.append(queued | {"status": "delivered"})
        self.faxes[fax_id] = history[-1]
        if history[-1]["status"] == "delivered":
            self._inbox.put(Received("fax", form["to"], form["from"], "", "", pdf))
        url = self.application_url or form.get("webhook_url", "")
        response = jsonify(data=queued)
        response.status_code = 202
        callbacks = [self._callback(url, state) for state in history if url]
        return self._courier.answer(response, callbacks, fault)

    def _callback(self, url: str, fax: dict[str, Any]) -> Callback:
        event = "sending.started" if fax["status"] == "sending" else fax["status"]
        payload = {"fax_id" if key == "id" else key: value for key, value in fax.items()}
        data = {"id": str(uuid.uuid4()), "event_type": f"fax.{event}", "payload": payload}
        body = json.dumps({"data": data}).encode()
        return Callback(url, self.sign(body), body)

    def _fetch(self, fax_id: str) -> Response:
        return jsonify(data=self.faxes[fax_id]) if fax_id in self.faxes else _error(404)


def _error(status: int) -> Response:
    response = jsonify(errors=[{"title": f"Sandbox error {status}"}])
    response.status_code = status
    return response

"""Twilio's Messages and IncomingPhoneNumbers resources, and the way to its Calls.

Somleng and SignalWire have the same API, with their own quirks.
"""

import re
import secrets
from email.utils import formatdate
from urllib.parse import urldefrag, urlencode

from flask import Blueprint, Response, jsonify, request

from ivrs.sandbox.providers.callbacks import Callback, Courier
from ivrs.sandbox.providers.faults import Faults
from ivrs.sandbox.providers.inbox import Inbox, Received
from ivrs.sandbox.providers.twilio_calls import Resource, TwilioCalls
from ivrs.sandbox.quirks import QUIRKS

NUMBER_SETTINGS = {
    "VoiceUrl": "voice_url",
    "VoiceMethod": "voice_method",
    "VoiceFallbackUrl": "voice_fallback_url",
    "VoiceFallbackMethod": "voice_fallback_method",
    "StatusCallback": "status_callback",
    "StatusCallbackMethod": "status_callback_method",
    "SmsUrl": "sms_url",
    "SmsMethod": "sms_method",
    "SmsFallbackUrl": "sms_fallback_url",
    "SmsFallbackMethod": "sms_fallback_method",
}


class TwilioApi:
    def __init__(
        self,
        account_sid: str,
        auth_token: str,
        inbox: Inbox,
        courier: Courier,
        kind: str = "twilio",
    ) -> None:
        self.kind, self.quirks = kind, QUIRKS[kind]
        self.signing_key = secrets.token_hex(16) if self.quirks.has_signing_key else auth_token
        self.faults = Faults()
        self.stopped: set[str] = set()
        self.barred: dict[str, int] = {}  # the error with which a sending number is refused
        self.services: dict[str, Resource] = {}
        # What Twilio's console would show, by SID and by number.
        self.messages: dict[str, Resource] = {}
        self.numbers: dict[str, Resource] = {}
        self._account_sid, self._auth_token = account_sid, auth_token
        self._inbox, self._courier = inbox, courier
        self.voice = TwilioCalls(inbox, courier, self._signed, _error, self.quirks)

    def add_number(self, number: str, *, sms: bool = True) -> Resource:
        """Put a number in the account, as buying one would."""
        unset = {key: "POST" if key.endswith("_method") else "" for key in NUMBER_SETTINGS.values()}
        bought = {"sid": self.quirks.new_id("PN"), "phone_number": number, **unset}
        self.barred |= {} if sms else {number: 21606}
        return self.numbers.setdefault(
            number,
            bought
            | {"capabilities": {"voice": True, "sms": sms or not self.quirks.knows_capabilities}},
        )

    def add_service(self, *numbers: str, defers: bool = True) -> Resource:
        """A Messaging Service. Unless it `defers`, texts to its numbers go to its own address."""
        sid = self.quirks.new_id("MG")
        self.services[sid] = {
            "sid": sid,
            "friendly_name": f"Service {len(self.services) + 1}",
            "inbound_request_url": None,
            "use_inbound_webhook_on_number": defers,
            "numbers": numbers,
        }
        return self.services[sid]

    def blueprint(self) -> Blueprint:
        root = Blueprint("twilio", __name__)
        root.before_request(self._authenticate)
        if self.quirks.has_services_api:
            root.get("/v1/Services")(self._list_services)
            root.get("/v1/Services/<sid>/PhoneNumbers")(self._list_pool)
        prefix = f"{self.quirks.rest_path}/2010-04-01/Accounts/<account>"
        root.register_blueprint(api := Blueprint("account", __name__, url_prefix=prefix))
        api.post("/Messages.json")(self._create)
        api.get("/Messages.json")(self._list_messages)
        api.route("/Messages/<sid>.json", methods=["GET", "POST"])(self._message)
        api.post("/Calls.json")(self.voice.create)
        api.get("/Calls/<sid>.json")(self.voice.fetch)
        api.get("/IncomingPhoneNumbers.json")(self._list_numbers)
        api.route("/IncomingPhoneNumbers/<sid>.json", methods=["GET", "POST"])(self._number)
        return root

    def _authenticate(self) -> Response | None:
        account = (request.view_args or {}).pop("account", self._account_sid)
        given = request.authorization
        expected = (self._account_sid, self._account_sid, self._auth_token)
        if given and (account, given.username, given.password) == expected:
            return None
        return _error(20003)

    def _sender(self) -> str:
        service = self.services.get(request.form.get("MessagingServiceSid", ""), {})
        return request.form.get("From") or next(iter(service.get("numbers", ())), "")

    def _refusal(self) -> int | None:
        form, sender = request.form, self._sender()
        checks = [
            (21211, not re.fullmatch(r"\+[1-9][0-9]{6,14}", form.get("To", ""))),
            (21701, form.get("MessagingServiceSid") not in (None, *self.services)),
            (21603, not sender),
            (self.barred.get(sender), sender in self.barred),
            (21602, not form.get("Body")),
            (21617, len(form.get("Body", "")) > 1600),
            (21610, self.quirks.keeps_stops and form.get("To") in self.stopped),
        ]
        return next((code for code, broken in checks if broken), None)

    def _create(self) -> Response:
        form = request.form
        fault = self.faults.take()
        if code := fault.error or self._refusal():
            return _error(code)
        queued = {
            "sid": self.quirks.new_id("SM"),
            "account_sid": self._account_sid,
            "to": form["To"],
            "from": self._sender(),
            "messaging_service_sid": form.get("MessagingServiceSid"),
            "body": form["Body"],
            "validity_period": form.get("ValidityPeriod", type=int),
            "date_created": formatdate(usegmt=True),
            "status": "queued",
            "error_code": None,
        }
        history = [queued | {"status": "sent"}]
        if fault.undelivered:
            history.append(queued | {"status": "undelivered", "error_code": fault.undelivered})
        elif not fault.stuck:
            history.append(queued | {"status": "delivered"})
        self.messages[str(queued["sid"])] = history[-1]
        if history[-1]["status"] == "delivered":
            self._inbox.put(Received("sms", form["To"], self._sender(), "", form["Body"]))
        url = form.get("StatusCallback", "")
        response = jsonify(queued)
        response.status_code = 201
        callbacks = [self._callback(url, state) for state in history if url]
        return self._courier.answer(response, callbacks, fault)

    def _callback(self, url: str, message: Resource) -> Callback:
        form = {
            "AccountSid": self._account_sid,
            "MessageSid": message["sid"],
            "MessageStatus": message["status"],
            "To": message["to"],
            "From": message["from"],
        }
        if message["error_code"] and self.quirks.sends_error_codes:
            form["ErrorCode"] = str(message["error_code"])
        return self._signed(url, form)

    def _signed(self, url: str, form: dict[str, str]) -> Callback:
        headers = {
            "Content-Type": "application/x-www-form-urlencoded",
            **self.quirks.signature(self.signing_key, url, form),
        }
        return Callback(urldefrag(url).url, headers, urlencode(form).encode())

    def _message(self, sid: str) -> Response:
        if sid not in self.messages:
            return _error(20404)
        message = self.messages[sid]
        if request.method == "POST":
            if request.form.get("Body") != "":
                return _error(20001)
            if message["status"] == "sent":
                return _error(20009)
            message["body"] = ""
        return jsonify(message)

    def _list_messages(self) -> Response:
        latest_first = list(reversed(self.messages.values()))
        return jsonify(messages=latest_first, next_page_uri=None, page=0, uri=request.path)

    def _list_numbers(self) -> Response:
        wanted = request.args.get("PhoneNumber", "")
        found = [resource for number, resource in self.numbers.items() if wanted in number]
        return jsonify(incoming_phone_numbers=found, next_page_uri=None, page=0, uri=request.path)

    def _list_services(self) -> Response:
        return jsonify(services=list(self.services.values()), meta={"key": "services"})

    def _list_pool(self, sid: str) -> Response:
        pool = [{"phone_number": number} for number in self.services[sid]["numbers"]]
        return jsonify(phone_numbers=pool, meta={"key": "phone_numbers"})

    def _number(self, sid: str) -> Response:
        for number in self.numbers.values():
            if number["sid"] == sid:
                form = request.form
                number |= {
                    key: form[name]
                    for name, key in NUMBER_SETTINGS.items()
                    if name in form and (self.quirks.has_fallback or "Fallback" not in name)
                }
                return jsonify(number)
        return _error(20404)


def _error(code: int) -> Response:
    """Twilio's codes 20400 to 20599 stand for HTTP statuses, which may also be given bare."""
    if code < 600:
        code += 20000
    status = code - 20000 if 20400 <= code < 20600 else 401 if code == 20003 else 400
    response = jsonify(code=code, message=f"Sandbox error {code}", status=status)
    response.status_code = status
    return response

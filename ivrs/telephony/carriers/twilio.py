"""Twilio: its signatures, its webhooks' fields, and TwiML. No switch turns the signatures off."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar

from flask import Request, Response, abort
from twilio.request_validator import RequestValidator
from twilio.twiml.messaging_response import MessagingResponse
from twilio.twiml.voice_response import Gather, VoiceResponse

from ivrs.dialogue.state import Line, State, Turn
from ivrs.protocol.answers import tidy
from ivrs.protocol.gsm import for_sms
from ivrs.settings import Settings, webhook_prefix
from ivrs.telephony.carriers.interface import CallNews, Text, public_url, whole
from notifications.config import DEFAULT_CARRIER, READ_SECONDS, Account
from notifications.config import RETRIES as RETRIES
from notifications.transports import voice as placed
from notifications.transports.interface import Report
from notifications.transports.sms import read_callback

SECONDS_TO_ANSWER = 10
SECONDS_ON_HOLD = 4
LONGEST_SAY = 3000
LONGEST_TEXT = 1600
FINAL_STATUSES = {"completed", "busy", "failed", "no-answer", "canceled"}

_REGIONS = {"en": "en-GB", "fr": "fr-FR", "es": "es-ES"}


@dataclass
class Twilio:
    """The other carriers imitate it, and each overrides what it does differently."""

    settings: Settings
    account: Account

    header: ClassVar[str] = "X-Twilio-Signature"
    key_setting: ClassVar[str] = "token"
    fragment: ClassVar[str] = RETRIES  # ends each address that it is given
    signed_fragments: ClassVar[tuple[str, ...]] = ()  # which it would sign, if set on a number
    repeats: ClassVar[bool] = True
    has_fallback: ClassVar[bool] = True
    pauses: ClassVar[bool] = True
    answers_help: ClassVar[bool] = True
    knows_capabilities: ClassVar[bool] = True
    read_seconds: ClassVar[int | None] = READ_SECONDS

    @property
    def name(self) -> str:
        return self.account.name

    @property
    def prefix(self) -> str:
        return webhook_prefix(self.name)

    @property
    def key(self) -> str:
        """What it signs with."""
        return getattr(self.account, self.key_setting) or ""

    @property
    def key_name(self) -> str:
        return self.account.setting(self.key_setting)

    def objection(self, request: Request) -> str | None:
        if not self.key:
            return f"Webhooks are refused until {self.key_name} is set."
        # An address with a query is one that the gateway gave.
        for ending in ("", *(() if request.query_string else self.signed_fragments)):
            if _is_signed(self.settings, request, self.key, self.header, ending):
                return None
        advice = " Take any #fragment off the number's addresses." if self.signed_fragments else ""
        return f"The signature is wrong. Check {self.key_name} and IVRS_PUBLIC_URL.{advice}"

    def will_repeat(self, request: Request) -> bool:
        # A text's fallback has the same route, and is known by the error that led to it.
        return self.repeats and "ErrorCode" not in request.form

    def read_call(self, request: Request) -> CallNews:
        keys = request.form.get("Digits", "")
        gone = self.call_ended(request) and keys in ("", "hangup")
        seconds = whole(request.form.get("CallDuration"))
        machine = placed.is_machine(request.form.get("AnsweredBy"))
        sid = self._sid(request, "CallSid")
        return CallNews(sid, *_parties(request), None if gone else keys, seconds, machine)

    def call_ended(self, request: Request) -> bool:
        return request.form.get("CallStatus") in FINAL_STATUSES

    def read_text(self, request: Request) -> Text:
        body = request.form.get("Body", "")[:LONGEST_TEXT]
        sid, opt_out = self._sid(request, "MessageSid"), request.form.get("OptOutType", "").lower()
        return Text(sid, *_parties(request), body, self.name, opt_out, self.answers_help)

    def read_receipt(self, request: Request) -> Report | None:
        return read_callback(request.form, self.account.title)

    def read_call_receipt(self, request: Request) -> Report:
        return placed.read_callback(request.form)

    def say(self, turn: Turn, action: str) -> Response:
        return Response(voice(turn, action, type(self)), mimetype="text/xml")

    def reply(self, turn: Turn | None) -> Response:
        return Response(text(turn), mimetype="text/xml")

    def thank(self) -> Response:
        return Response(status=204)

    @classmethod
    def speaker(cls, state: State) -> tuple[str | None, str | None]:
        """The language and the voice to ask for."""
        # Twilio may say nothing if the region is not the voice's own, so none is assumed for a
        # named voice such as Polly.Joanna, which knows its own.
        implied = "." in state.voice and "-" not in state.language
        language = None if implied else _REGIONS.get(state.language, state.language)
        return language, state.voice or None

    def _sid(self, request: Request, name: str) -> str:
        """The carrier's name goes in front, so that it cannot speak for another's call or text."""
        sid = request.form.get(name, "")
        if not re.fullmatch(r"[\w-]{1,64}", sid, re.ASCII):
            abort(400, f"{name} is missing or malformed.")
        return sid if self.name == DEFAULT_CARRIER else f"{self.name}:{sid}"


def signed_by_twilio(settings: Settings, request: Request) -> bool:
    return _is_signed(settings, request, settings.twilio_auth_token, Twilio.header)


def _is_signed(
    settings: Settings, request: Request, key: str, header: str, fragment: str = ""
) -> bool:
    signature = request.headers.get(header, "")
    if not key or not signature:
        return False
    # Flask decodes escapes in `request.url`, and Twilio signs them as they were sent.
    query = request.query_string.decode("latin-1")
    url = public_url(settings, request, request.path) + (f"?{query}" if query else "")
    # With this parameter the SDK would check a JSON body in place of the form.
    if "bodySHA256" in request.args:
        return False
    try:
        return bool(RequestValidator(key).validate(url + fragment, request.form, signature))
    except ValueError:  # a Host header that is no address
        return False


def _parties(request: Request) -> tuple[str, str]:
    return tidy(request.form.get("From", ""))[:100], tidy(request.form.get("To", ""))[:100]


def voice(turn: Turn, action: str, kind: type[Twilio] = Twilio) -> str:
    """`action` is where the next keys go."""
    response, prompt = VoiceResponse(), turn.prompt
    _say(response, kind, turn.state, prompt.told)
    if prompt.expects is None:
        response.hangup()
        return str(response)
    gather = response.gather(
        action=action + kind.fragment,
        method="POST",
        input="dtmf",
        num_digits=1 if prompt.expects == "key" else None,
        finish_on_key="#",
        timeout=SECONDS_ON_HOLD if turn.state.step == "hold" else SECONDS_TO_ANSWER,
        action_on_empty_result=True,
    )
    _say(gather, kind, turn.state, prompt.asked)
    return str(response)


def _say(
    parent: VoiceResponse | Gather, kind: type[Twilio], state: State, lines: Iterable[Line]
) -> None:
    language, name = kind.speaker(state)
    for line in lines:
        if line.pause and kind.pauses:
            parent.pause(length=1)
        for start in range(0, len(line.text), LONGEST_SAY):
            parent.say(line.text[start : start + LONGEST_SAY], language=language, voice=name)


def text(turn: Turn | None) -> str:
    response = MessagingResponse()
    if turn is not None and not turn.prompt.sent:
        body = for_sms(" ".join(line.text for line in (*turn.prompt.told, *turn.prompt.asked)))
        for start in range(0, len(body), LONGEST_TEXT):
            response.message(body[start : start + LONGEST_TEXT])
    return str(response)

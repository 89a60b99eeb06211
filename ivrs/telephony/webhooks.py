"""The routes that Twilio and Telnyx call."""

import logging
import re
from contextlib import suppress

from flask import Blueprint, Response, abort, request
from sqlalchemy.exc import OperationalError

from ivrs.actions.gateway import Gateway
from ivrs.protocol.answers import tidy
from ivrs.telephony import calls, texts, twiml
from ivrs.telephony.signatures import public_url, signed_by_twilio
from notifications import receipts

FINAL_STATUSES = {"completed", "busy", "failed", "no-answer", "canceled"}

log = logging.getLogger(__name__)


def _xml(body: str) -> Response:
    return Response(body, mimetype="text/xml")


def _sid(name: str) -> str:
    sid = request.form.get(name, "")
    if not re.fullmatch(r"[\w-]{1,64}", sid, re.ASCII):
        abort(400, f"{name} is missing or malformed.")
    return sid


def _parties() -> tuple[str, str]:
    return tidy(request.form.get("From", ""))[:100], tidy(request.form.get("To", ""))[:100]


def _whole(text: str | None) -> int | None:
    return int(text) if text and re.fullmatch(r"[0-9]{1,7}", text) else None


def twilio_blueprint(gateway: Gateway) -> Blueprint:
    routes = Blueprint("twilio", __name__, url_prefix="/twilio")

    @routes.before_request
    def check_signature() -> None:
        if not gateway.settings.twilio_auth_token:
            abort(403, "Webhooks are refused until TWILIO_AUTH_TOKEN is set.")
        if not signed_by_twilio(gateway.settings, request):
            abort(403, "The signature is wrong. Check TWILIO_AUTH_TOKEN and IVRS_PUBLIC_URL.")

    def speak(spoken: calls.Spoken) -> Response:
        action = public_url(gateway.settings, request, f"/twilio/voice?step={spoken.next_step}")
        return _xml(twiml.voice(spoken.turn, action))

    def apologise(sid: str, *, noting: bool = True) -> Response:
        """This must speak even when the database is what has failed."""
        spoken = calls.notice("fault")
        with suppress(Exception):
            spoken = calls.after_fault(gateway, sid)
            if noting:
                calls.note_fault(gateway, sid)
        return speak(spoken)

    @routes.post("/voice")
    def voice() -> Response:
        sid, step = _sid("CallSid"), _whole(request.args.get("step", "0"))
        if step is None:
            abort(400, "step is malformed.")
        keys = request.form.get("Digits", "")
        # A hang-up reported in place of keys is not silence: the caller may have heard nothing.
        if request.form.get("CallStatus") in FINAL_STATUSES and keys in ("", "hangup"):
            return speak(calls.notice("call_over"))
        try:
            if step == 0:
                return speak(calls.pick_up(gateway, sid, *_parties()))
            return speak(calls.press(gateway, sid, step, keys))
        except Exception as error:
            log.exception("A step of a call failed")
            # After waiting in vain for the database once, there is no time to wait again.
            return apologise(sid, noting=not isinstance(error, OperationalError))

    @routes.post("/voice/fallback")
    def fallback() -> Response:
        return apologise(_sid("CallSid"))

    @routes.post("/voice/status")
    def status() -> Response:
        # Only a final status changes anything, so the order of arrival does not matter.
        if request.form.get("CallStatus") in FINAL_STATUSES:
            calls.hang_up(gateway, _sid("CallSid"), _whole(request.form.get("CallDuration")))
        return Response(status=204)

    @routes.post("/sms")
    def sms() -> Response:
        body = request.form.get("Body", "")[: twiml.LONGEST_TEXT]
        message = texts.Text(_sid("MessageSid"), *_parties(), body)
        try:
            turn = texts.receive(gateway, message)
        except Exception:
            log.exception("A text failed")
            turn = texts.apology(gateway, message)
        return _xml(twiml.text(turn))

    @routes.post("/sms/status")
    def sms_status() -> Response:
        with gateway.write() as work:
            work.tickets += receipts.sms_status(
                work.session, work.keys, request.args, request.form, work.now
            )
        return Response(status=204)

    return routes


def telnyx_blueprint(gateway: Gateway) -> Blueprint:
    routes = Blueprint("telnyx", __name__, url_prefix="/telnyx")

    @routes.post("/fax/status")
    def fax_status() -> Response:
        key, body = gateway.settings.telnyx_public_key, request.get_data()
        if not receipts.telnyx_signed(key, dict(request.headers), body, gateway.clock()):
            abort(403, "The signature is wrong. Check TELNYX_PUBLIC_KEY.")
        with gateway.write() as work:
            work.tickets += receipts.fax_status(
                work.session, work.keys, request.args, body, work.now
            )
        return Response(status=204)

    return routes

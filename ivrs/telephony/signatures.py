"""Checking that a webhook comes from Twilio. There is no way to turn this off."""

from flask import Request
from twilio.request_validator import RequestValidator

from ivrs.settings import Settings


def public_url(settings: Settings, request: Request, path: str) -> str:
    """Behind a proxy the request's own address is not the one that Twilio used."""
    return (settings.ivrs_public_url or request.url_root.rstrip("/")) + path


def signed_by_twilio(settings: Settings, request: Request) -> bool:
    signature = request.headers.get("X-Twilio-Signature", "")
    if not settings.twilio_auth_token or not signature:
        return False
    # Flask decodes escapes in `request.url`, and Twilio signs them as they were sent.
    query = request.query_string.decode("latin-1")
    url = public_url(settings, request, request.path) + (f"?{query}" if query else "")
    # With this parameter the SDK would check a JSON body in place of the form.
    if "bodySHA256" in request.args:
        return False
    try:
        validator = RequestValidator(settings.twilio_auth_token)
        return bool(validator.validate(url, request.form, signature))
    except ValueError:  # a Host header that is no address
        return False

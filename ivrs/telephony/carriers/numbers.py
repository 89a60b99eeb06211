"""Pointing a line at the gateway, and checking that its webhooks can arrive."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any
from urllib.parse import urlsplit

import requests
from twilio.base.exceptions import TwilioException
from twilio.request_validator import RequestValidator

from ivrs.errors import Refusal
from ivrs.settings import Settings, is_loopback
from ivrs.telephony.carriers import carrier_named
from ivrs.telephony.carriers.twilio import Twilio
from notifications.config import DEFAULT_CARRIER
from notifications.transports.interface import Undelivered
from notifications.transports.sms import client

# The API's name for each address, the name for its method, and the default carrier's route.
HOOKS = (
    ("voice_url", "voice_method", "/twilio/voice"),
    ("voice_fallback_url", "voice_fallback_method", "/twilio/voice/fallback"),
    ("status_callback", "status_callback_method", "/twilio/voice/status"),
    ("sms_url", "sms_method", "/twilio/sms"),
    # One left over from another service would be sent the PINs in texts.
    ("sms_fallback_url", "sms_fallback_method", "/twilio/sms"),
)
PROBE_SECONDS = 15
EVIDENCE_LASTS = timedelta(days=7)
_MOST_TEXTS, _DISCONNECTED = 100, "S1002"
# With any of these, the carrier ignores the number's own addresses.
_OVERRIDES = ("voice_application_sid", "sms_application_sid", "trunk_sid")


@dataclass(frozen=True)
class Service:
    """A Messaging Service, with the numbers in its pool."""

    sid: str
    name: str
    numbers: frozenset[str]
    diverts: bool  # texts to those numbers go elsewhere, or nowhere


@dataclass(frozen=True)
class Standing:
    """A number, as its carrier has it."""

    misdirected: list[str]  # the API's names for its addresses that are not the gateway's
    outdated: bool  # they are, but with other time-outs than it now asks for
    takes_calls: bool
    takes_texts: bool | None  # None if the carrier cannot tell
    evidence: str = ""  # for that, where it comes from the number's latest text
    lists_services: bool = True


def connect(
    settings: Settings, phone: str, *, replace: bool = False, carrier: str = DEFAULT_CARRIER
) -> dict[str, str]:
    """Returns each address as the carrier now has it."""
    at = carrier_named(settings, carrier)
    hooks = _hooks(at)
    with _number(at, phone) as number:
        taken = {
            host
            for url, _, wanted in hooks
            if (found := getattr(number, url)) and _bare(found) != wanted
            if (host := urlsplit(found).hostname or "another service") != "demo.twilio.com"
        }
        if taken and not replace:
            raise Refusal(
                f"{phone} points at {', '.join(sorted(taken))}, which may be serving a live "
                "trial. To take the number over, add --replace."
            )
        updated = number.update(
            **{url: wanted + at.fragment for url, _, wanted in hooks},
            **{method: "POST" for _, method, _ in hooks},
        )
    return {url: _bare(getattr(updated, url)) for url, _, _ in hooks}


def standing(settings: Settings, phone: str, carrier: str = DEFAULT_CARRIER) -> Standing:
    at = carrier_named(settings, carrier)
    with _number(at, phone) as number:
        wrong, outdated = [], False
        for url, method, wanted in _hooks(at):
            found = getattr(number, url) or ""
            for fragment in at.signed_fragments:
                found = found.removesuffix(fragment)
            # Only Twilio leaves a fragment out of what it signs.
            here = (_bare(found) if at.fragment else found) == wanted
            wrong += [] if here and getattr(number, method) == "POST" else [url]
            outdated |= found != wanted + at.fragment
        can = {name.lower(): able for name, able in (number.capabilities or {}).items()}
    texts, why = (can.get("sms"), "") if at.knows_capabilities else _by_latest_text(at, phone)
    return Standing(wrong, outdated, can.get("voice", True), texts, why, _lists_services(at))


def _by_latest_text(at: Twilio, phone: str) -> tuple[bool | None, str]:
    """Somleng keeps no more than this on whether its SMS gateway works. It filters no list."""
    recent = []
    with suppress(Refusal), _api(at, "texts") as api:
        recent = api.messages.list(limit=_MOST_TEXTS)
    since = datetime.now(UTC) - EVIDENCE_LASTS
    telling = [
        each
        for each in recent
        if (each.from_ or "").lstrip("+") == phone[1:] and each.date_created > since
        if each.status in ("sent", "delivered") or each.error_code == _DISCONNECTED
    ]
    if (latest := max(telling, key=lambda each: each.date_created, default=None)) is None:
        return None, ""
    when = f"{latest.date_created:%Y-%m-%d %H:%M} UTC"
    if latest.error_code == _DISCONNECTED:
        return False, (
            f"Its text of {when} found {at.account.title}'s SMS gateway disconnected. Connect "
            "that, and text GUIDE to the number."
        )
    return True, f"It sent a text at {when}."


def misdirected(settings: Settings, phone: str) -> list[str]:
    return standing(settings, phone).misdirected


def services(settings: Settings, carrier: str) -> list[Service] | None:
    """The account's Messaging Services. None if the carrier has no API that lists them."""
    at = carrier_named(settings, carrier)
    if not _lists_services(at):
        return None
    own = f"{settings.ivrs_public_url}{at.prefix}/sms"
    with _api(at, "Messaging Services") as api:
        if at.account.api_url:
            api.messaging.base_url = at.account.api_url
        return [
            Service(
                each.sid,
                each.friendly_name,
                frozenset(number.phone_number for number in each.phone_numbers.list()),
                not each.use_inbound_webhook_on_number and _bare(each.inbound_request_url) != own,
            )
            for each in api.messaging.v1.services.list()
        ]


def probe(settings: Settings, carrier: str = DEFAULT_CARRIER) -> str:
    """The news that a call is ringing changes nothing, but passes the signature check."""
    at = carrier_named(settings, carrier)
    if not settings.ivrs_public_url or not at.key:
        raise Refusal(f"Calls cannot arrive until IVRS_PUBLIC_URL and {at.key_name} are set.")
    url, form = f"{settings.ivrs_public_url}{at.prefix}/voice/status", {"CallStatus": "ringing"}
    signature = RequestValidator(at.key).compute_signature(url, form)
    post = partial(requests.post, url, form, timeout=PROBE_SECONDS, allow_redirects=False)
    try:
        signed, unsigned = post(headers={at.header: signature}), post()
    except requests.exceptions.SSLError:
        raise Refusal(
            f"The certificate of {settings.ivrs_public_url} is not trusted. Give the proxy one "
            "from a public authority, with its whole chain."
        ) from None
    except requests.RequestException:
        raise Refusal(
            f"Nothing answers at {settings.ivrs_public_url}. Start `ivrs serve`, and check the "
            "DNS name, the proxy and the firewall."
        ) from None
    if signed.status_code == 403:
        raise Refusal(
            "A signed request was refused. Restart the web process with this IVRS_PUBLIC_URL and "
            f"{at.key_name}, and have the proxy pass the {at.header} header on."
        )
    if (signed.status_code, unsigned.status_code) != (204, 403):
        raise Refusal(
            f"{url} answered HTTP {signed.status_code}, and not as the gateway does. Restart the "
            f"web process with these settings, and have the proxy pass {at.prefix}/ to it, with "
            "no redirect and no sign-in."
        )
    return "A signed request is accepted, and an unsigned one refused."


def _lists_services(at: Twilio) -> bool:
    return at.account.kind == "twilio"


def _hooks(at: Twilio) -> list[tuple[str, str, str]]:
    base = at.settings.ivrs_public_url + at.prefix
    return [
        (url, method, base + route.removeprefix("/twilio"))
        for url, method, route in HOOKS
        if at.has_fallback or "fallback" not in url
    ]


def _bare(url: str | None) -> str:
    return (url or "").partition("#")[0]


@contextmanager
def _number(at: Twilio, phone: str) -> Iterator[Any]:
    title, host = at.account.title, urlsplit(at.settings.ivrs_public_url).hostname
    at_twilio_itself = at.account.kind == "twilio" and not at.account.api_url
    if not host or (is_loopback(host) and at_twilio_itself):
        raise Refusal(f"Set IVRS_PUBLIC_URL to an https address that {title} can reach.")
    with _api(at, "numbers") as api:
        owned = api.incoming_phone_numbers.list(phone_number=phone)
        number = next((n for n in owned if n.phone_number.lstrip("+") == phone[1:]), None)
        if number is None:
            raise Refusal(
                f"{phone} is not one of this {title} account's numbers. Buy it there, or "
                "correct it in the trial file."
            )
        if any(getattr(number, name) for name in _OVERRIDES):
            raise Refusal(
                f"{phone} belongs to a TwiML app or a SIP trunk, so {title} would ignore its "
                f"addresses. In {title}'s console, set its calls and messages to Webhook."
            )
        yield number


@contextmanager
def _api(at: Twilio, wanted: str) -> Iterator[Any]:
    account = at.account
    try:
        with client(at.settings.providers, at.name) as api:
            yield api
    except Undelivered as failure:
        # Nothing was being sent, so what it says about that does not apply.
        error = str(failure).replace(", then send the message again", "")
        raise Refusal(error.removesuffix(" It may have gone.")) from None
    except (TwilioException, ValueError):  # the SDK gives no detail when a listing fails
        names = [account.setting(key) for key in ("api_url",) if account.api_url]
        names += [account.setting("account"), account.setting("token")]
        raise Refusal(
            f"{account.title} would not list the account's {wanted}. Check "
            f"{', '.join(names[:-1])} and {names[-1]}, and that the account is active."
        ) from None

"""Somleng: Twilio's webhooks and most of its TwiML, over any SIP trunk or GSM gateway."""

from dataclasses import replace
from typing import ClassVar

from ivrs.dialogue.state import State
from ivrs.telephony.carriers.twilio import RETRIES, Twilio


class Somleng(Twilio):
    # It signs an address with its fragment, which never reaches the gateway. It has no retries.
    fragment: ClassVar[str] = ""
    # A number may have been set by hand with Twilio's, as it is now or as it once was.
    signed_fragments: ClassVar[tuple[str, ...]] = (RETRIES, "#rc=2&rp=ct,rt,5xx")
    repeats: ClassVar[bool] = False
    has_fallback: ClassVar[bool] = False
    # Its interpreter does not know <Pause>, and ends the call there.
    pauses: ClassVar[bool] = False
    answers_help: ClassVar[bool] = False
    # It says that every number can text, with an SMS gateway or without.
    knows_capabilities: ClassVar[bool] = False
    read_seconds: ClassVar[int | None] = None

    @classmethod
    def speaker(cls, state: State) -> tuple[str | None, str | None]:
        """A voice that it lacks would bring its default one, in whatever language that speaks.
        With none, it looks for one of the right language."""
        known = state.voice.startswith(("Polly.", "Basic."))
        return super().speaker(state if known else replace(state, voice=""))

"""Rendering a prompt as TwiML."""

from collections.abc import Iterable

from twilio.twiml.messaging_response import MessagingResponse
from twilio.twiml.voice_response import Gather, VoiceResponse

from ivrs.dialogue.state import Line, State, Turn
from ivrs.protocol.gsm import for_sms

SECONDS_TO_ANSWER = 10
SECONDS_ON_HOLD = 4
LONGEST_SAY = 3000
LONGEST_TEXT = 1600
# Steps can be repeated safely, so Twilio may retry time-outs and server errors too.
RETRIES = "#rc=2&rp=ct,rt,5xx"

_REGIONS = {"en": "en-GB", "fr": "fr-FR", "es": "es-ES"}


def voice(turn: Turn, action: str) -> str:
    """`action` is where the next keys go."""
    response, prompt = VoiceResponse(), turn.prompt
    _say(response, turn.state, prompt.told)
    if prompt.expects is None:
        response.hangup()
        return str(response)
    gather = response.gather(
        action=action + RETRIES,
        method="POST",
        input="dtmf",
        num_digits=1 if prompt.expects == "key" else None,
        finish_on_key="#",
        timeout=SECONDS_ON_HOLD if turn.state.step == "hold" else SECONDS_TO_ANSWER,
        action_on_empty_result=True,
    )
    _say(gather, turn.state, prompt.asked)
    return str(response)


def _say(parent: VoiceResponse | Gather, state: State, lines: Iterable[Line]) -> None:
    # Twilio may say nothing if the region is not the voice's own, so none is assumed for a
    # named voice such as Polly.Joanna, which knows its own.
    implied = "." in state.voice and "-" not in state.language
    language = None if implied else _REGIONS.get(state.language, state.language)
    for line in lines:
        if line.pause:
            parent.pause(length=1)
        for start in range(0, len(line.text), LONGEST_SAY):
            part = line.text[start : start + LONGEST_SAY]
            parent.say(part, language=language, voice=state.voice or None)


def text(turn: Turn | None) -> str:
    response = MessagingResponse()
    if turn is not None and not turn.prompt.sent:
        body = for_sms(" ".join(line.text for line in (*turn.prompt.told, *turn.prompt.asked)))
        for start in range(0, len(body), LONGEST_TEXT):
            response.message(body[start : start + LONGEST_TEXT])
    return str(response)

"""STOP, START and HELP: the texts that belong to the phone network, and not to the trial."""

from collections.abc import Callable

from ivrs.actions.core.gateway import Gateway
from ivrs.actions.identity.mobiles import owner_of
from ivrs.actions.setup.lines import dialled_trial
from ivrs.dialogue.incoming import keyword_in, read
from ivrs.protocol.answers import fold
from ivrs.protocol.voices import speech
from ivrs.protocol.wording import Words
from ivrs.telephony.carriers.interface import Text
from notifications import outbox

STOP = {"stop", "stopall", "unsubscribe", "cancel", "end", "quit", "revoke", "optout"}
START = {"start", "unstop"}
HELP = {"help", "info"}
# Where the carrier leaves it all to the gateway, these count too.
_ALSO_STOP = {"opt-out", "opt out", "stop all", "arret", "arreter", "desabonner", "desinscrire"}
_ALSO_STOP |= {"alto", "baja", "parar", "detener", "cancelar"}
_ALSO_START = {"demarrer", "reprendre", "alta", "iniciar", "comenzar", "reanudar"}
_NEVER_FREE_TEXT = {"stop", "stopall", "stop all", "unsubscribe", "optout", "opt-out", "opt out"}
_NEVER_FREE_TEXT |= {"arret", "desabonner", "desinscrire", *START}


def opt(gateway: Gateway, message: Text, is_an_answer: Callable[[str, bool], bool]) -> str | None:
    """None if the text is for the trial. Otherwise the reply, which is empty where the carrier
    sends its own. A STOP or a START is noted for its line.

    `is_an_answer` is given a word, and whether it may be free text."""
    if message.answers_help:  # the carrier has acted on it already, whatever was meant
        keyword = fold(message.body)
        stop, start = keyword in STOP, keyword in START | {"yes"}
    else:
        keyword = _keyword(gateway, message)
        stop, start = keyword in STOP | _ALSO_STOP, keyword in START | _ALSO_START | {"yes"}
        if (stop or start) and is_an_answer(keyword, keyword not in _NEVER_FREE_TEXT):
            stop, start, keyword = False, False, ""
    stop |= message.opt_out == "stop"
    was_stopped, news = False, ""
    if stop or start or message.opt_out == "start":
        with gateway.write() as work:
            if trial := dialled_trial(work, message.carrier, message.dialled):
                sender, line = message.sender, message.dialled
                was_stopped = bool(outbox.stopped_lines(work.session, sender, [line]))
                outbox.set_unreachable(work.session, sender, stop, work.now, line)
                # Somebody who sends CANCEL to give up a task must learn what it has done.
                if stop != was_stopped and not message.answers_help:
                    protocol, owner = work.protocol(*trial), owner_of(work, trial[0], sender)
                    words = Words(protocol, speech(protocol, owner)[0])
                    news = words("texts_stopped" if stop else "texts_started")
    # A word that starts texts again, such as "oui", can also be the answer to a question.
    started = keyword in START or (was_stopped and keyword != "yes")
    helped = message.opt_out == "help" or (keyword in HELP and message.answers_help)
    return news if stop or started or helped else None


def _keyword(gateway: Gateway, message: Text) -> str:
    """Without a closing stop or a sure signature. "Stop - Toxicity" is for the trial."""
    with gateway.read() as work:
        if not (trial := dialled_trial(work, message.carrier, message.dialled)):
            return ""
        protocol, owner = work.protocol(*trial), owner_of(work, trial[0], message.sender)
        plain = read(protocol, message.body, owner.name if owner else "").plain
        return keyword_in(protocol, plain.sure)

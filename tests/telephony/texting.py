"""A conversation by text with no database, and what phones do to its texts."""

from datetime import date

from hypothesis import strategies as st

from ivrs.dialogue import text
from ivrs.dialogue.findings import Caller, Found, Offer, Place, SiteOpen
from ivrs.dialogue.masking import hide_numbers
from ivrs.dialogue.replies import resume
from ivrs.dialogue.state import Request
from ivrs.protocol import parse_protocol
from tests.world import OPEN, PIN

TODAY = date(2026, 2, 28)
MORE = """
[[questions]]
name = "weight"
ask = "Weight?"
type = "number"
unit = "kg"
decimals = 3
[[questions]]
name = "nodes"
ask = "Positive nodes?"
type = "choice"
choices = ["None", "1-3", "4 or more"]
[[questions]]
name = "dob"
ask = "Born?"
type = "date"
"""
FREE = '[[questions]]\nname = "ward"\nask = "Ward?"\ntype = "text"\n'
TRUSTING = "\n[text]\ntrust_mobile = true\n"
TRIAL = parse_protocol(OPEN + MORE + FREE)
CALLER = Caller(1, "101", ("randomise", "code", "screen", "further"), "en", "", name="Ines Vale")
STORED = {
    **{"consent": "yes", "sex": "Male", "age": "59", "weight": "70.5", "nodes": "1-3"},
    **{"dob": "1960-04-03", "ward": "Bay 7"},
}
STEPS = ["colon rnd", "1001", "yes", "male", "59", "70.5", "1-3", "03/04/1960", "Bay 7", PIN]
AT_ONCE = ["colon rnd 1001 male 59 yes 70.5 1-3 03/04/1960", "Bay 7", PIN]


def converse(texts, protocol=TRIAL, country="GB"):
    """The last state and what it asked for, and all that the log shows."""
    state, log = None, []
    for body in texts:
        before = state if state and text.continues(protocol, state, body) else None
        if before:
            state, out = text.receive(protocol, before, body)
        else:
            state, out = text.begin(protocol, CALLER, state, body, TODAY)
        while isinstance(out, Request) and out.action in ("open_site", "look_up"):
            place = SiteOpen(Place("01", "Exeter", TODAY, country), "en", "")
            found = place if out.action == "open_site" else Found(state.form.subject)
            if state.form.task == "further":
                names = [name for name in protocol.parts if name != "main"]
                offers = tuple(Offer(name) for name in names if state.form.wanted in ("", name))
                found = Found(state.form.subject, offers=offers, place=place.place)
            state, out = resume(protocol, state, found)
        log.append(text.logged(protocol, before, body, state))
        if not isinstance(out, Request) and state.step != "question":
            log += [hide_numbers(line.text) for line in (*out.told, *out.asked)]
    return state, out, " | ".join(log)


# Arabic, Persian, Devanagari, Bengali, Thai, Burmese, full-width and mathematical bold.
ZEROS = "0٠۰०০๐၀０𝟎"
UNSEEN = "\u200b\u200c\u200d\u200e\u200f\u202a\u202c\u2060\u2066\u2069\ufeff\u00ad\ufe0f\u061c"
SIGNATURES = [
    *("", "\n-Dr Ames", "\n- Dr. J. Ames, ICU", "\n--\nSam Holt\nExeter", "\n~Ines", "\n—J Núñez"),
    *("\n\nSent from my iPhone", "\nEnvoyé de mon iPhone", "\nThanks", "\nKind regards,\nInes"),
    *("\n-Dr Ames bleep 1234", "\r\nthanks ines", "\n-Dr M Ames +44 7700 900123"),
]


@st.composite
def dressed(draw, body):
    zero = ord(draw(st.sampled_from(ZEROS)))
    body = "".join(chr(zero + int(c)) if c.isdigit() else c for c in body)
    body += draw(st.sampled_from(["", ".", "!", "。", "...", " ", ". ", " 👍", " :)"]))
    for _ in range(draw(st.integers(0, 3))):
        at = draw(st.integers(0, len(body)))
        body = body[:at] + draw(st.sampled_from(UNSEEN)) + body[at:]
    body = body.replace(" ", draw(st.sampled_from([" ", "\u00a0", "  ", "\u202f"])))
    return body + draw(st.sampled_from(SIGNATURES))

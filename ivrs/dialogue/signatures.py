"""Whether the closing lines of a text are a signature, or say something.

"-Dr Ames" surely is one. "-Sam Holt" is only likely to be, since "-Change Arm" looks the same. So
it is dropped where a read-back follows. A text that acts at once needs a title, an initial, the
sender's own name, or the same ending on an earlier text.
"""

import re
import unicodedata
from collections.abc import Collection
from enum import IntEnum

from ivrs.protocol.choices import as_compared
from ivrs.protocol.units import UNITS

MARK = r"[-~]+ ?"
_DEVICE = (
    r"(i(phone|pad|os)|android|samsung|galaxy|pixel|huawei|blackberry|nokia|xperia|outlook"
    r"|(smart|cell)?phone|mobile|device|tablet|movil|portable|celular|telefono|verizon|at&t"
    r"|t-mobile|google|appareil)"
)
_FOOTER = re.compile(
    r"(sent (from|via|with)|get|envoye (de|depuis|avec)|enviado (desde|de|do|con))"
    rf"( (my|mon|mi|meu|an?|the))? {_DEVICE},?"
    rf"( ({_DEVICE}|an?|for|pour|para|[345]g|lte|[sa]?[0-9]{{1,2}}|pro|max|ultra|inteligente),?)*"
)
FAREWELL = re.compile(
    r"((many )?thanks|thank you|thx|cheers|((kind|best|warm) )?regards|best wishes"
    r"|merci|(bien )?cordialement|(muchas )?gracias|saludos|un saludo)\b[,.! ]*",
    re.IGNORECASE,
)
# A title that is also a plain noun may begin a sentence: "Nurse Disagrees".
_TITLE = re.compile(
    r"(?:(dra?|prof|pr|mr?s|mr|mme|sra?)|doctor|docteur|professor|sister|nurse)(?:\. ?| )", re.I
)
_POST = (
    r"(?:[NP]?ICU|ITU|HDU|CCU|ED|ER|A&E|RN|MD|PI|PhD|SHO|SpR|(?:ST|CT|FY?)[1-8]"
    r"|(?i:(?:consultant|registrar|pharmacist|(?:research |staff )?nurse)))"
)
# A way to reach them, or their post.
_DETAILS = re.compile(
    r"\b(?i:bleep|ext|ward|pager|poste)\b\W*[0-9]+|\b(?i:tel)\b\W*[0-9][0-9 ]*"
    r"|(?:\+|\(?\b0)[0-9 ()]{9,}$"
    rf"|\(?\b[0-9]{{3}}\)?[ -][0-9]{{3}}[ -][0-9]{{4}}$|[,( ] ?{_POST}\b\)?"
)
_WORKPLACE = re.compile(rf"{_POST}|.+ (?i:hospital|infirmary|clinic)|(?i:h[oô]pital|chu) .+")
_PARTICLES = {"de", "del", "la", "le", "van", "von", "der", "da", "di", "al", "el", "bin", "of"}
_ALSO_WORDS = "AINOUXY"  # as in "I Disagree", or an X for "cancel"
# A line with one of these may correct or withdraw what came before it.
_TELLING = re.compile(
    r"no|not|non|pas|\w+n't|dont|cannot|never|wait|hold|stop"
    r"|abort|cancel\w*|wrong|error|mistake|sorry|oops|actually|correction|change\w*|maybe|approx"
    r"|unknown|unsure|back|restart|ignore|disregard|test|only|pending|later|postpone\w*|please"
    r"|declin\w+|refus\w+|disagree\w*|objects|withdr\w+|consent|(?:in)?eligible|already|duplicate"
    r"|different|other|patient\w*|pt|subject|died|dead|deceased|allerg\w+|pregnant|says"
    r"|left|discharg\w+"
    r"|damaged|missing|broken|found|kits?|erreur|annul\w+|attend(?:s|ez|re)|arret\w*|mauvais\w*"
    r"|deja|autre|decede\w*|esper[ae]|paciente|equivoc\w+|incorrect\w*|otr[oa]|fallec\w+"
    r"|ve|neg|pos|(nega|posi)ti\w+|minus|plus|moins|menos|zero|coli|diff|pylori|dimer|cell|transfer\w*"
)


class Certainty(IntEnum):
    NONE = 0
    LIKELY = 1
    SURE = 2


def certainty(lines: list[str], answers: Collection[str], sender: str = "") -> Certainty:
    """`answers` are the trial's options, as they are compared. `sender` is a registered name."""
    each = [_of_line(line, answers, sender) for line in lines]
    first = lines[0]
    full_name = " " in first and first[0].isupper()
    opened = (
        re.match(MARK, first) or FAREWELL.match(first) or full_name or each[0] == Certainty.SURE
    )
    if not opened or Certainty.NONE in each or lines == ["-"]:  # a lone dash may be a minus
        return Certainty.NONE
    named = [(line, level) for line, level in zip(lines, each, strict=True) if _name_in(line)]
    if first == "--" and len(named) > 1 and " " in named[0][0]:  # a mail program's whole block
        return Certainty.SURE
    more = [level for line, level in named[1:] if not _WORKPLACE.fullmatch(line)]
    return min([named[0][1], *more]) if named else Certainty.SURE


def _name_in(line: str) -> str:
    line = re.sub(f"^{MARK}", "", line)
    line = line[found.end() :] if (found := FAREWELL.match(line)) else line
    return "" if _FOOTER.fullmatch(as_compared(line).rstrip(".")) else line


def _of_line(line: str, answers: Collection[str], sender: str) -> Certainty:
    if not (name := _name_in(line)):
        return Certainty.SURE
    titled = _TITLE.match(name)
    name = _DETAILS.sub(" ", name[titled.end() :] if titled else name)
    said = as_compared(line.lstrip("-~ "))
    if not all(map(_fits_a_name, name)) or any(_has(answer, said) for answer in answers):
        return Certainty.NONE
    words = re.findall(r"[^\W\d_]+(?:['-][^\W\d_]+)*", name)
    whole = [as_compared(word) for word in words if len(word) > 1]
    own = re.findall(r"[\w'-]+", as_compared(sender))
    telling = any(_TELLING.fullmatch(piece) for word in whole for piece in word.split("-"))
    if whole and set(whole) <= set(own) and (len(set(whole)) > 1 or titled or not telling):
        return Certainty.SURE
    whole = [word for word in whole if word not in _PARTICLES]
    lower = any(word[0].islower() and word not in _PARTICLES for word in words)
    unit = not titled and " ".join(whole) in UNITS
    if telling or unit or any(word in answers for word in whole):
        return Certainty.NONE
    if len(whole) > 4 or not (words or titled) or (lower and len(whole) > 1):
        return Certainty.NONE
    initialled = len(words) > 1 and len(words[0]) == 1 and words[0] not in _ALSO_WORDS
    surname = len(whole) == 1 and words[-1][0].isupper() and not words[-1].isupper()
    short_title = titled and titled[1] and not titled[1].isupper()  # not as in "PR Bleed"
    sure = surname and not lower and (initialled or short_title)
    return Certainty.SURE if sure else Certainty.LIKELY


def _fits_a_name(character: str) -> bool:
    """A figure, a question mark or a picture of a cross says something."""
    return character in " .,'-()&" or unicodedata.category(character)[0] in "LM"


def _has(answer: str, words: str) -> bool:
    """Whether the words are some of the answer, or the start of it."""
    return bool(re.search(rf"(?<!\w){re.escape(words)}", answer))

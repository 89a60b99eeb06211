"""Roman numerals, initials, abbreviations and lone letters."""

import re
from collections.abc import Iterable

from ivrs.protocol.characters import ROMAN
from ivrs.protocol.speech.lexicon import Lexicon, Reading, any_of
from ivrs.protocol.speech.quantities import NUMBER, dose

_VALUES = {numeral: value for value, numeral in enumerate(ROMAN, 1)}
_NUMERAL = re.compile(rf"\b({any_of(_VALUES)})([A-Ca-c]\d?)?\b")
_SURELY_A_NUMERAL = re.compile(r"\b(?:(?:V?I{2,3}|IX|XI{2,3})(?:[A-Ca-c]\d?)?|[VX]I[a-c]?)\b")
_GIVEN = r"(?i:infus|perfus|bol[ou]|inject|inyec|fluid|dos[ei]|antibio|drip|push)"
_ONSET = r"(?:[^AEIOUY]|[BCFGP][LR]|[DT]R|[CGPSTW]H|S[CKLMNPTW]|TW|QU|KN|WR|S[CPT]R|[CT]HR)"
_CODA = (
    r"(?:[^AEIOUY]|[LNR][^AEIOUYHRW]|[CGPST]H|CK|[CFPSX]T|M[BP]|FF|SS|S[KMP]|WN"
    r"|GHT|[NRT][CT]H|RST)"
)
_SAYABLE = re.compile(rf"{_ONSET}?[AEIOUY]+(?:[^AEIOUY]{{1,3}}[AEIOUY]+)*(?:{_CODA}S?)?")
_BOUNDARY = "\0"


def numerals(text: str, reading: Reading, among: Iterable[str] = ()) -> str:
    """I, V and IV are numerals after a word such as "stage", in a run such as "III-IV", and where
    another of the same list has a numeral in the same place."""
    lexicon = reading.lexicon
    small = rf"\b(?:v?i{{2,3}}|((?i:{any_of(lexicon.graded)}) )(iv|i|v))\b(?!\.\w)"
    text = re.sub(small, lambda f: f"{f[1]}{f[2].upper()}" if f[1] else f[0].upper(), text)
    shapes = {_NUMERAL.sub("#", other) for other in among if _SURELY_A_NUMERAL.search(other)}
    listed = _NUMERAL.sub("#", text) in shapes
    between = rf"(?: ?[-–/] ?|,? {any_of(lexicon.joiners)} |, )"

    def said(found: re.Match[str]) -> str:
        run, word, after = found["run"], found["word"] or "", text[found.end() :]
        graded = word and not run.startswith("X")
        if not (listed or graded or _SURELY_A_NUMERAL.search(run)):
            return found[0]
        route = re.search(rf"(?:^|{between})IV$", run)
        if route and (
            re.match(rf",? (?:{_GIVEN}|{NUMBER}{dose(lexicon)})", after)
            or word.lower().startswith("fact")
            or not (listed or graded or re.search(r"\bIII|[-–] ?IV$", run))
        ):  # as in "Factor VIII, IV"
            run, tail = run[: route.start()], route[0]
        else:  # without a pause, "VIII 500" would be 8500
            tail = "," * bool(re.match(r" \d", after))
        run = re.sub(" ?[-–] ?", f" {lexicon.sign('to')} ", run)
        run = re.sub(" ?/ ?", f" {lexicon.sign('or')} ", run)
        run = _NUMERAL.sub(lambda one: f"{_VALUES[one[1]]}{(one[2] or '').upper()}", run)
        return word + run + tail

    one = _NUMERAL.pattern
    run = rf"(?P<word>\b(?i:{any_of(lexicon.graded)}) )?(?P<run>{one}(?:{between}{one})*)"
    why = "may be the number four or intravenous"
    return re.sub(
        r"\b(?:IV|iv)\b", lambda iv: reading.doubt(iv[0], why, "I V"), re.sub(run, said, text)
    )


def regnal_numerals(text: str, reading: Reading) -> str:
    """In a name, as of a hospital. Voices differ in which monarchs they know."""
    why = 'may be a number such as "2" or "the second"'
    return re.sub(r"(?<=\w )[IVX]{2,6}\b", lambda found: reading.doubt(found[0], why), text)


def abbreviations(text: str, reading: Reading) -> str:
    known = reading.lexicon.abbreviations
    return re.sub(rf"(?<![\w/]){any_of(known)}(?![\w/])", lambda found: known[found[0]], text)


def initials(text: str, reading: Reading) -> str:
    """Capitals that nobody would say as a word, though a voice may try to."""
    lexicon = reading.lexicon
    if text == "ALL":
        return reading.doubt(text, "may be a word or initials")

    def said(found: re.Match[str]) -> str:
        word = found["word"]
        if word not in lexicon.initials and (
            word in lexicon.short_words
            or not re.search("[AEIOUY]", word)  # every voice spells these
            or (len(word) > 2 and _SAYABLE.fullmatch(word))
            or re.fullmatch("[IVX]+", word)
        ):
            return found[0]
        # With stops, the A of "AF" is not taken for a word.
        spelt = (" " if set(word).isdisjoint(lexicon.also_words) else ".").join(word.upper())
        return spelt + " " * bool(found["dash"])  # or "C.A-125" would be minus 125

    text = re.sub(r"(?<=\d)-?(?=[A-Z]{2,5}\b)", " ", text)
    return re.sub(
        rf"(?:(?<![\w'’])|(?<=\b[dlL]['’]))(?P<word>[A-Z]{{2,5}}|{any_of(lexicon.initials)})"
        r"(?![\w'’])(?P<dash>-(?=\d))?",
        said,
        text,
    )


def lone_letters(text: str, reading: Reading, *, name: bool = False) -> str:
    """A pause after the A of "vitamin A given", and none after that of "A stroke"."""
    lexicon = reading.lexicon
    letter = any_of(lexicon.also_words)
    if name:
        return re.sub(rf"(?<![\w.])({letter})\.?(?= )", r"\1,", text)
    labelled = rf"(^|\b(?i:{any_of([*lexicon.labels, *lexicon.graded])}) )([a-z])$"
    if text not in lexicon.joiners:  # in Spanish, "o" and "y" are words
        text = re.sub(labelled, lambda found: found[1] + found[2].upper(), text)
    text = re.sub(rf"^\(?({letter})(?:[.)]| [-–—])(?= )", r"\1,", text)  # as in "A. Placebo"
    text = re.sub(rf"(?<![\w.])({letter})(?= {any_of(lexicon.joiners)}\b| \(|\))", r"\1,", text)
    text = re.sub(rf"(?<![\w.])({letter})/", r"\1, /", text)
    text = re.sub(rf"(?<=[\w,] )({letter})(?= (?![A-Z][a-z]))", r"\1,", text)
    renamed = rf"(?<![\w.]){any_of(lexicon.letters)}(?=[,.?]|$)"
    return _unjoined(re.sub(renamed, lambda found: lexicon.letters[found[0]], text), lexicon)


def ended(value: object) -> str:
    """A value that is about to go into a phrase, for `set_apart` to find the end of."""
    return f"{value}{_BOUNDARY}"


def set_apart(phrase: str, lexicon: Lexicon) -> str:
    """A pause wherever a value's last letter or digit would run into what follows it."""
    letter = any_of(lexicon.also_words)
    phrase = re.sub(rf"((?<![\w.]){letter}){_BOUNDARY}(?= [^\W_])", r"\1,", phrase)
    phrase = re.sub(rf"(?<=\d){_BOUNDARY}(?= \d)", ",", phrase)
    return _unjoined(phrase.replace(_BOUNDARY, ""), lexicon)


def _unjoined(text: str, lexicon: Lexicon) -> str:
    """Even before a pause, "for A" is run together as "for a"."""
    return re.sub(r"\b([Ff]or|of) (?=A[,.:?]|A$)", r"\1, ", text) if lexicon.also_words else text

"""Writing a first trial file, with comments, from a few answers."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from ivrs.protocol.characters import fold

SCHEMA_FILE = "trial.schema.json"


@dataclass(frozen=True)
class Outline:
    name: str
    id: str
    blinding: str
    arms: Mapping[str, int]  # with their ratios
    factors: Mapping[str, Sequence[str]] = field(default_factory=dict)  # with their choices
    by_site: bool = False
    pharmacy: bool = False
    target: int = 0


def as_name(title: str, joiner: str, most: int) -> str:
    return joiner.join(re.findall("[a-z0-9]+", fold(title)))[:most].rstrip(joiner)


def first_file(outline: Outline) -> str:
    return "\n".join(_lines(outline))


def _quoted(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)


def _lines(o: Outline) -> Iterator[str]:
    yield f"""#:schema ./{SCHEMA_FILE}
# Try this file with `ivrs trial rehearse`. The manual's page on the trial file has every key.
format = 1
id = {_quoted(o.id)}
name = {_quoted(o.name)}
blinding = {_quoted(o.blinding)}

# This number will do for a rehearsal. Put the trial's own here before you load it, or remove the
# line if the trial uses only the web.
phone = "+15005550006"
# helpline = "+442079460000"  # the coordinating centre, for a caller in trouble
{"" if o.target else "# "}target = {o.target or 200}  # `limit` would also stop recruitment there

[subject]
pattern = "[0-9]{{4}}"  # sites give each patient a number of four digits
"""
    for name, ratio in o.arms.items():
        yield f"[[arms]]\nname = {_quoted(name)}\nratio = {ratio}\n"
    yield """# These are asked in order. A type is yes_no, choice, number, date or text.
[[questions]]
name = "consent"
ask = "Is the patient eligible, and have they consented?"
type = "yes_no"
require = "yes"  # any other answer ends the call, and nobody is randomised
"""
    names = {title: as_name(title, "_", 25) for title in o.factors}
    for title, choices in o.factors.items():
        yield (
            f"[[questions]]\nname = {_quoted(names[title])}\nlabel = {_quoted(title)}\n"
            f'ask = {_quoted(title + "?")}  # write this as you would say it\ntype = "choice"\n'
            f"choices = {_quoted(list(choices))}\n"
        )
    factors = [*names.values(), *["site"] * o.by_site]
    if factors:
        yield "# The arms are kept in balance within each level of these."
    for name in factors:
        yield f"[[factors]]\nname = {_quoted(name)}\n"
    yield "# The statistician should settle this: `ivrs simulate --compare` shows the choices."
    yield "# It helps anyone to guess the next arm, so keep this file from those who recruit."
    if factors:
        yield '[method]\nkind = "minimisation"\nprobability = 0.8  # of the best balancing arm\n'
    else:
        whole = sum(o.arms.values())
        yield f'[method]\nkind = "blocks"\nsizes = [{2 * whole}, {3 * whole}]\n'
    if o.blinding != "double":
        return
    if o.pharmacy:
        yield '[kits]\nsupply = "pharmacy"  # each site\'s pharmacist is told the arm\n'
    else:
        yield "# A caller is told a kit's code. More are ordered when a site is down to `trigger`"
        yield "# doses of each arm.\n[supply]\ntrigger = 2\nresupply = 4\n"
    yield """# In an emergency, an investigator can break the blind and hear the treatment.
[unblinding]
investigators = true
tell_caller = true
"""

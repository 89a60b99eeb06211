"""A PIN that is given where a new subject's number or an answer is wanted.

A caller has signed in, so can be told at once. Whoever sends a text has proved nothing yet, and a
reply that depended on the PIN would let them guess it without being locked out. So every number
that could be a PIN is treated alike until the task is confirmed.
"""

import re
from dataclasses import replace

from ivrs.dialogue.masking import in_figures, possible_pins
from ivrs.dialogue.slots import emptied, without
from ivrs.dialogue.state import Form, State
from ivrs.protocol import Protocol

_MOST_IN_A_TEXT = 4  # each costs a hash
_MOST_IN_KEYS = 8
_NEW_SUBJECT = ("randomise", "screen")


def holds(value: str, digits: str) -> bool:
    """A stored number has lost its leading zeros, and a stored date begins with its year."""
    as_date = f"{digits[4:8]}-{digits[2:4]}-{digits[:2]}"
    figures = re.sub("[^0-9]", "", in_figures(value))
    return digits in figures or value == digits.lstrip("0") or value.startswith(as_date)


def subject_holds(form: Form, digits: str) -> bool:
    """A number that is only looked up is stored nowhere, and may be needed in an emergency."""
    return bool(digits) and form.task in _NEW_SUBJECT and holds(form.subject or "", digits)


def form_holds(form: Form, digits: str) -> bool:
    values = (*form.answers.values(), form.day)
    return bool(digits) and (subject_holds(form, digits) or any(holds(v, digits) for v in values))


def noting(form: Form, text: str) -> Form:
    """With the numbers of a text that is about to be read into it."""
    return replace(form, pin_like=tuple(dict.fromkeys([*form.pin_like, *possible_pins(text)])))


def pruned(form: Form) -> Form:
    """A number that the form did not take is not kept."""
    return replace(form, pin_like=tuple(each for each in form.pin_like if form_holds(form, each)))


def to_compare(before: State | None, after: State) -> list[str]:
    """The numbers that the latest text has put into the form, and that could be a PIN."""
    earlier = before.form if before else None
    if (form := after.form) is None:
        return []
    known = earlier.pin_like if earlier else ()
    return [each for each in form.pin_like if each not in known][:_MOST_IN_A_TEXT]


def keyed_like_a_pin(state: State, keys: str) -> list[str]:
    """The runs of these keys that are as long as the caller's PIN, where they would be kept."""
    new = state.step == "subject" and state.form is not None and state.form.task in _NEW_SUBJECT
    if not (state.pin_length and (new or state.step in ("question", "affected"))):
        return []
    runs = re.findall(f"(?=([0-9]{{{state.pin_length}}}))", keys)
    return list(dict.fromkeys(runs[:_MOST_IN_KEYS] + runs[-1:]))


def confirmed_with(form: Form, pin: str, *, optional: bool) -> Form:
    """The PIN that confirms is there to be read, so it is found wherever the form has it. If it
    is `optional`, a wrong one must not displace what is known."""
    found = pin if form_holds(form, pin) else ""
    return replace(form, pin=(form.pin if optional else "") or found)


def without_pin(protocol: Protocol, form: Form) -> Form:
    """Whatever held it is to be asked again."""
    for name in [name for name, value in form.answers.items() if holds(value, form.pin)]:
        form = without(protocol, form, name)
    form = emptied(form, "subject") if subject_holds(form, form.pin) else form
    return pruned(replace(form, pin="", trusted=False))

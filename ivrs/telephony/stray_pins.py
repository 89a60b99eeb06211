"""Finding out whether a number that was keyed or texted is its sender's own PIN.

Each lets go of the database while it hashes, so call it before writing anything.
"""

from ivrs.actions.core.gateway import Work
from ivrs.actions.identity.sign_in import check_pin
from ivrs.dialogue.flow import with_form
from ivrs.dialogue.state import Move, State
from ivrs.dialogue.stray_pins import keyed_like_a_pin, to_compare


def is_keyed_pin(work: Work, trial_id: str, state: State, keys: str) -> bool:
    return any(_is_pin(work, trial_id, state, each) for each in keyed_like_a_pin(state, keys))


def with_texted_pin(work: Work, trial_id: str, before: State | None, move: Move) -> Move:
    """The same move, with the PIN noted in its form if the text has put it there. Every number is
    hashed, so that the time taken says nothing."""
    state, output = move
    found = [each for each in to_compare(before, state) if _is_pin(work, trial_id, state, each)]
    return (with_form(state, pin=found[0]), output) if found else move


def _is_pin(work: Work, trial_id: str, state: State, digits: str) -> bool:
    return check_pin(work, trial_id, state.number, digits).matched_hash is not None

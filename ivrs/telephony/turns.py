"""Taking one turn of a call or a text conversation, in one transaction."""

from collections.abc import Callable

from sqlalchemy import bindparam, insert, update

from ivrs.actions.calls import write_turn
from ivrs.actions.gateway import Work
from ivrs.actions.sign_in import PinCheck, check_pin
from ivrs.dialogue.replies import resume
from ivrs.dialogue.state import Move, Request, State, Turn
from ivrs.protocol import Protocol
from ivrs.store.calls import Call, CallStep
from ivrs.telephony.clerk import Clerk, Connection

_INSERT = insert(CallStep.metadata.tables[CallStep.__tablename__])
_CALLS = Call.metadata.tables[Call.__tablename__]
_UPDATE = update(_CALLS).where(_CALLS.c.id == bindparam("call"))


def checked_pin(work: Work, trial_id: str, move: Move) -> PinCheck | None:
    """Call this before writing anything. Only an input leads to a sign-in, never a reply."""
    state, output = move
    if isinstance(output, Request) and output.action == "sign_in":
        return check_pin(work, trial_id, state.number, output.pin)
    return None


def take_turn(
    work: Work,
    call: Connection,
    protocol: Protocol,
    *,
    number: int,
    before: State | None,
    move: Move,
    heard: Callable[[State], str | None],
    check: PinCheck | None = None,
    message_sid: str | None = None,
) -> Turn:
    """Serve the move's requests until there is something to say, and store the turn.

    If this step has been taken meanwhile, storing it raises IntegrityError, and the rollback
    undoes whatever the requests did.
    """
    clerk = Clerk(work, call, protocol, check)
    state, output = move
    while isinstance(output, Request):
        state, output = resume(protocol, state, clerk.serve(state, output))
    turn = Turn(heard(state), state, output)
    work.session.connection().execute(
        _INSERT,
        {
            "call_id": call.id,
            "number": number,
            "at": work.now,
            "asked": state.question or state.step,
            "message_sid": message_sid,
            "subject_id": state.subject_id if state.step in ("result", "hold", "done") else None,
            "turn": write_turn(work.keys, turn),
        },
    )
    known = _facts(before)
    news = {name: value for name, value in _facts(state).items() if known[name] != value}
    if clerk.site is not None:
        news["site_id"] = clerk.site.id
    if news:
        _update(work, [call.id], news)
    if before is not None and before.missed and not state.missed:
        _update(work, list(before.missed), {"unheard": False})
    return turn


def _facts(state: State | None) -> dict[str, object]:
    """The columns of the call's record that follow from its state."""
    state = state or State(spoken=True, language="")
    return {
        "person_id": state.caller and state.caller.id,
        "subject_id": state.subject_id,
        "unheard": state.unheard,
        "outcome": state.outcome or "in_progress",
    }


def _update(work: Work, calls: list[int], values: dict[str, object]) -> None:
    work.session.connection().execute(_UPDATE, [{"call": call, **values} for call in calls])

"""Carrying out what the dialogue asks for, by calling the actions."""

from dataclasses import dataclass

from sqlalchemy import bindparam, select, true

from ivrs.actions import unblind
from ivrs.actions.access import Actor, Can, actor_for, person_by_id
from ivrs.actions.dispensing import dispensable, dispense
from ivrs.actions.enrolment import AlreadyRandomised, lacks_country, require_new
from ivrs.actions.gateway import Work
from ivrs.actions.randomise import randomise, require_eligible, require_recruiting
from ivrs.actions.sign_in import PinCheck, sign_in
from ivrs.actions.sites import find_site, only_site
from ivrs.actions.subjects import find_subject, recall, result_of
from ivrs.dialogue.prompts import form_of
from ivrs.dialogue.state import (
    Already,
    Caller,
    Delivery,
    Found,
    Place,
    Reply,
    Request,
    SignedIn,
    SiteOpen,
    State,
    Task,
)
from ivrs.errors import Conflict, Refusal
from ivrs.protocol import Protocol
from ivrs.protocol.catalogue import refusal
from ivrs.protocol.wording import Words
from ivrs.store.calls import Call
from ivrs.store.people import Person
from ivrs.store.sites import Site
from ivrs.store.subjects import Subject

MOST_NEWS = 3

_UNHEARD = (
    select(Call.id, Subject)
    .join(Call.subject)
    .where(Call.person_id == bindparam("person"), Call.unheard == true(), ~Subject.in_error)
    .order_by(Call.id.desc())
    .limit(MOST_NEWS)
)
_NEEDS: dict[Task, Can] = {
    "randomise": Can.RANDOMISE,
    "code": Can.RANDOMISE,
    "kit": Can.DISPENSE,
    "unblind": Can.UNBLIND,
}


@dataclass(frozen=True)
class Connection:
    """The call or conversation that a request comes from."""

    id: int
    trial_id: str
    version: int
    channel: str
    caller: str


def caller_of(work: Work, actor: Actor, protocol: Protocol) -> Caller:
    assert actor.person is not None
    tasks = tuple(task for task, permission in _NEEDS.items() if actor.can(permission))
    language, voice = speech(protocol, actor.person, only_site(work, actor))
    return Caller(actor.person.id, actor.person.number, tasks, language, voice)


def speech(protocol: Protocol, *owners: Person | Site | None) -> tuple[str, str]:
    """The earlier owner's choice wins. A voice is not inherited across a change of language."""
    language, voice = protocol.language, protocol.voice
    for owner in filter(None, reversed(owners)):
        if owner.language not in ("", language):
            language, voice = owner.language, ""
        voice = owner.voice or voice
    return language, voice


@dataclass
class Clerk:
    """Serves the requests of one input, in one transaction."""

    work: Work
    call: Connection
    protocol: Protocol
    check: PinCheck | None
    actor: Actor | None = None
    site: Site | None = None

    def serve(self, state: State, request: Request) -> Reply:
        if state.step == "confirm":
            self.work.lock(self.call.trial_id)  # first, so that the caller's standing is current
        try:
            if request.action == "sign_in":
                return self._sign_in(state)
            return self._act(self.actor or self._resume(state), state, request)
        except AlreadyRandomised as already:
            return Already(already.subject, already.when, already.result)
        except Refusal as refused:
            if not refused.code:
                raise  # not the caller's doing, so it is a fault
            return refused

    def _resume(self, state: State) -> Actor:
        """Afresh at each step, so that a suspension takes hold in mid-call."""
        assert state.caller is not None
        person = person_by_id(self.work, state.caller.id)
        assert person is not None
        self.actor = actor_for(self.work, person, self.call.channel, self.call.caller)
        return self.actor

    def _sign_in(self, state: State) -> SignedIn:
        assert self.check is not None
        work, call = self.work, self.call
        self.actor = actor = sign_in(work, self.check, call.channel, call.caller)
        if state.caller is not None:
            return SignedIn(state.caller)
        caller = caller_of(work, actor, self.protocol)
        rows = work.session.execute(_UNHEARD, {"person": caller.id}).all()
        mine = [(id_, s) for id_, s in rows if actor.can(Can.RANDOMISE) and actor.covers(s.site_id)]
        return SignedIn(caller, tuple((id_, result_of(work, subject)) for id_, subject in mine))

    def _act(self, actor: Actor, state: State, request: Request) -> Reply:
        work, form = self.work, form_of(state)
        subject, site = form.subject or "", form.place.identifier if form.place else ""
        match request.action:
            case "open_site":
                return self._open_site(actor, form.site)
            case "look_up":
                return self._look_up(actor, form.task, subject, site)
            case "exclude":
                assert form.place is not None
                place, today = find_site(work, actor, site), form.place.today
                require_eligible(work, actor, self.protocol, place, subject, form.answers, today)
                raise AssertionError("the dialogue and the action disagree about eligibility")
            case "randomise":
                return randomise(
                    work,
                    actor,
                    site=site,
                    subject=form.subject,
                    answers=form.answers,
                    version=self.call.version,
                )
            case "code":
                return recall(work, actor, subject)
            case "delivery":
                assert state.unblinding is not None
                outcome = unblind.delivery(work, actor, state.unblinding)
                return Delivery(state.unblinding, state.subject_id, outcome)
        assert form.reason is not None
        reasons = Words(self.protocol, self.protocol.language).reasons
        if request.action == "kit":
            return dispense(work, actor, subject, reasons("kit")[form.reason])
        assert form.recipient is not None
        reason, person = reasons("unblind")[form.reason], form.people[form.recipient][0]
        record = unblind.unblind(work, actor, subject, reason, person)
        return Delivery(record.id, record.subject_id, "pending")

    def _open_site(self, actor: Actor, keyed: str | None) -> SiteOpen:
        require_recruiting(self.work, actor)
        self.site = (
            only_site(self.work, actor) if keyed is None else find_site(self.work, actor, keyed)
        )
        language, voice = speech(self.protocol, actor.person, self.site)
        if self.site is None:
            return SiteOpen(None, language, voice)
        require_recruiting(self.work, actor, self.site)
        if lacks_country(self.protocol, self.site):
            raise refusal(Conflict, "no_country", "site", site=self.site.name)
        today = self.site.local(self.work.now).date()
        return SiteOpen(Place(self.site.identifier, self.site.name, today), language, voice)

    def _look_up(self, actor: Actor, task: Task, identifier: str, site: str) -> Found:
        work = self.work
        if task == "randomise":
            require_new(work, actor, identifier, find_site(work, actor, site))
            return Found(identifier)
        subject = (dispensable if task == "kit" else find_subject)(work, actor, identifier)
        self.site = subject.site
        if task != "unblind":
            return Found(subject.identifier)
        people = unblind.designated(work, actor, subject.identifier)
        if not people:
            raise refusal(Conflict, "nobody_designated")
        return Found(subject.identifier, tuple((p.id or 0, p.name) for p in people))

"""One request: who is asking, a snapshot to read from, and the way to an action."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Concatenate, ParamSpec, TypeVar

from flask import flash, g, redirect, request, session, url_for
from werkzeug import Response

from ivrs.actions.core.access import Actor, Can, actor_for
from ivrs.actions.core.gateway import Gateway, Work
from ivrs.actions.core.stale import Stale
from ivrs.actions.identity import web_sessions
from ivrs.actions.identity.membership import places
from ivrs.errors import Denied, NotFound, Problems, Refusal
from ivrs.protocol import Protocol
from ivrs.protocol.answers import BadAnswer, Ineligible, tidy
from ivrs.protocol.wording import Words
from ivrs.web.forms import ANSWER, catch_up, typed
from ivrs.web.menu import menu
from ivrs.web.rendering import asked, render

TOKEN = "token"

_Arguments = ParamSpec("_Arguments")
_Outcome = TypeVar("_Outcome")


def origin() -> str:
    return tidy(request.remote_addr or "")[:100]


def actor_in(work: Work, email: str, trial_id: str, *, confirmed: bool = False) -> Actor:
    for person in places(work, email):
        if person.trial_id == trial_id:
            digest = web_sessions.digest_of(work.keys, session.get(TOKEN, ""))
            return actor_for(work, person, "web", origin(), confirmed=confirmed, session=digest)
    raise NotFound("There is no such trial among yours.")


@dataclass
class Visit:
    gateway: Gateway
    work: Work  # for reading only
    email: str  # empty on a public page
    status: int = field(default=200, init=False)
    refused: Refusal | None = field(default=None, init=False)

    @property
    def posted(self) -> bool:
        return request.method == "POST"

    def release(self) -> Gateway:
        """End the snapshot, so that a request never holds two connections at once."""
        self.work.session.commit()
        return self.gateway

    def request_key(self) -> str:
        """Covers all that the form says: going back to change it must not fetch an old result."""
        if not typed("once"):
            raise Refusal("This form is incomplete. Open the page again.")
        content = {k: v for k, v in request.form.items() if k not in ("csrf_token", "password")}
        return "web " + self.gateway.keys.digest("request", self.email, request.path, content)

    def confirm(self) -> None:
        """Check the password that came with this form."""
        web_sessions.confirm(self.release(), self.email, request.form.get("password", ""), origin())

    @contextmanager
    def own_account(self) -> Iterator[Work]:
        """One transaction that holds the account's lock, if this session still stands."""
        with self.release().write() as work:
            web_sessions.require_signed_in(work, self.email, session[TOKEN])
            yield work

    @contextmanager
    def trying(self, prefix: str = "") -> Iterator[None]:
        """A refusal ends the block, and is shown on the page that is rendered next.

        `prefix` starts the names of the boxes that a stale form would have to bring up to date.
        """
        try:
            yield
        except Refusal as refusal:
            self.refused, name = refusal, refusal.field
            if isinstance(refusal, BadAnswer | Ineligible) and name != "subject":
                name = ANSWER + name
            problems = refusal.problems if isinstance(refusal, Problems) else [str(refusal)]
            g.errors = [(name, problem) for problem in problems]
            self.status = 403 if isinstance(refusal, Denied) else 422
            if isinstance(refusal, Stale):
                self.status = 409
                catch_up(refusal.changes, prefix)

    def done(self, notice: str, endpoint: str, /, **values: Any) -> Response:
        """Redirect, so that a reload repeats nothing."""
        if notice:
            flash(notice)
        return redirect(url_for(endpoint, **values), 303)

    def show(self, template: str, /, **values: Any) -> Response:
        return Response(render(template, **values), self.status, mimetype="text/html")


@dataclass
class TrialVisit(Visit):
    actor: Actor

    @property
    def protocol(self) -> Protocol:
        return self.work.protocol(self.actor.trial)

    @property
    def chosen(self) -> str:
        """The randomisation that the form names, or else the address, if either does."""
        name = typed("randomisation") or asked("randomisation")
        if name and name not in self.protocol.parts:
            raise NotFound("This trial has no such randomisation.")
        return name

    def confirm(self) -> None:
        super().confirm()
        self.actor = actor_in(self.work, self.email, self.actor.trial, confirmed=True)
        self.release()

    @contextmanager
    def writing(self) -> Iterator[tuple[Work, Actor]]:
        """One transaction, with the person's standing as it is then."""
        with self.release().write() as work:
            yield work, actor_in(work, self.email, self.actor.trial, confirmed=self.actor.confirmed)

    @contextmanager
    def rehearsing(self) -> Iterator[tuple[Work, Actor]]:
        """A copy of the trial, which is thrown away. Never draw in it."""
        with self.release().rehearse(self.actor.trial) as work:
            yield work, actor_in(work, self.email, self.actor.trial, confirmed=True)

    def do(
        self,
        action: Callable[Concatenate[Work, Actor, _Arguments], _Outcome],
        *arguments: _Arguments.args,
        **more: _Arguments.kwargs,
    ) -> _Outcome:
        with self.writing() as (work, actor):
            return action(work, actor, *arguments, **more)

    def show(self, template: str, /, **values: Any) -> Response:
        protocol, closed_at = self.protocol, self.work.trial(self.actor.trial).closed_at
        return super().show(
            template,
            actor=self.actor,
            protocol=protocol,
            words=Words(protocol, "en"),
            can={permission.name.lower(): self.actor.can(permission) for permission in Can},
            menu=menu(self.actor, protocol, closed=closed_at is not None),
            closed_at=closed_at,
            **values,
        )

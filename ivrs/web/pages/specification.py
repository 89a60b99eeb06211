"""The trial's specification, call script and settings."""

import platform
from importlib.metadata import version

from flask import request
from werkzeug import Response
from werkzeug.datastructures import ImmutableMultiDict

import engine
from ivrs.actions.core.access import ROLES, Can, permissions_of
from ivrs.actions.core.stale import changes_since
from ivrs.actions.setup import specification as design
from ivrs.actions.setup.commitment import commitment_of
from ivrs.actions.setup.lines import numbers_of
from ivrs.actions.setup.trials import change_settings
from ivrs.dialogue.script import call_script, sheet_for
from ivrs.protocol.catalogue import catalogue, placeholders
from ivrs.protocol.wording import Words
from ivrs.web.context import TrialVisit
from ivrs.web.forms import seen, typed
from ivrs.web.rendering import asked
from ivrs.web.routing import FORM, page

_SWITCHES = ("randomising", "investigator_edit")
_LIBRARIES = ("ivrs-gateway", "Flask", "SQLAlchemy", "twilio", "rq", "cryptography", "argon2-cffi")


def _formats(visit: TrialVisit) -> dict[str, list[str]]:
    """Each message as the trial words it, with [brackets] where the facts go."""
    protocol = visit.protocol
    words = Words(protocol, protocol.language)
    kinds = ["randomisation", *["dispensing"] * protocol.has_kits]
    kinds += ["pharmacy", "unblinding", "unblinding_notice"] * protocol.has_blind
    gaps = {name: f"[{name}]" for text in catalogue("en").values() for name in placeholders(text)}
    gaps |= {"trial": protocol.name, "id": protocol.id}
    return {
        kind: [words(f"{kind}_{part}", **gaps) for part in ("title", "body", "short")]
        for kind in (*kinds, "query_opened", "query_updated")
    }


@page("/specification", Can.OVERSEE)
def specification(visit: TrialVisit) -> Response:
    work, actor = visit.work, visit.actor
    dialect = work.session.connection().dialect
    software = {name: version(name) for name in _LIBRARIES}
    software["Allocation algorithm"] = str(engine.ALGORITHM)
    software["Python"] = platform.python_version()
    software[dialect.name] = ".".join(map(str, dialect.server_version_info or ()))
    return visit.show(
        "specification.html",
        designs=[
            (
                name,
                design.in_plain_words(work, actor, name),
                [(q, design.question_rules(q), design.asked_if(part, q)) for q in part.questions],
            )
            for name, part in visit.protocol.parts.items()
        ],
        commitment=commitment_of(work, actor.trial),
        versions=design.versions(work, actor),
        formats=_formats(visit),
        roles={role: permissions_of(work, actor.trial, [role]) for role in ROLES},
        permissions=list(Can),
        software=software,
    )


@page("/script", Can.RANDOMISE, Can.OVERSEE)
def script(visit: TrialVisit) -> Response:
    protocol = visit.protocol
    languages = list(dict.fromkeys([protocol.language, *protocol.languages]))
    language = asked("language") if asked("language") in languages else protocol.language
    part = sheet_for(protocol, asked("randomisation"))
    others = {
        each.randomisation: Words(each, language).title()
        for each in (protocol, *protocol.later)
        if each is not part
    }
    if protocol.lines and visit.actor.person:
        part = part.model_copy(update={"phone": numbers_of(visit.work, visit.actor.person)[0]})
    sheet = call_script(part, language)
    return visit.show("script.html", script=sheet, languages=languages, others=others)


@page("/settings", Can.MANAGE, methods=FORM)
def settings(visit: TrialVisit) -> Response:
    trial = visit.work.trial(visit.actor.trial)
    present = {name: getattr(trial, name) for name in _SWITCHES}
    if visit.posted:
        with visit.trying():
            was = {name: text == "on" for name, text in seen().items()}
            given = {name: typed(name) == "on" for name in _SWITCHES if typed(name)}
            # Only a switch that this person moved, so a colleague's change to the other stands.
            # Someone who moved neither is affirming both, and must learn if one no longer holds.
            moved = {name: on for name, on in given.items() if on != was.get(name)} or given
            visit.do(change_settings, **moved, reason=typed("reason"), seen=was)
            others = [str(c) for c in changes_since(was, present, {}) if c.field not in moved]
            news = ["Somebody else's change stands:", *others] if others else []
            return visit.done(" ".join(["The settings are saved.", *news]), ".settings")
        # Nothing that this person moved can be refused, so the switches are shown as they are.
        request.form = ImmutableMultiDict({"reason": typed("reason")})
        visit.work.session.refresh(trial)
    return visit.show("settings.html", trial=trial)

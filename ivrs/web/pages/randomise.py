"""Randomising, and recording a manual randomisation: form, review, password, result."""

from contextlib import suppress
from typing import Any

from flask import request
from werkzeug import Response

from ivrs.actions.allocation import entry_checks
from ivrs.actions.allocation import randomise as allocation
from ivrs.actions.allocation.enrolment import AlreadyRandomised
from ivrs.actions.allocation.envelopes import envelopes_of
from ivrs.actions.allocation.manual import record_manual
from ivrs.actions.allocation.packs import find_pack
from ivrs.actions.core.access import Can
from ivrs.actions.oversight.records import numbered, readable
from ivrs.actions.setup.sites import find_site, own_sites
from ivrs.errors import Conflict, Doubt, Warned
from ivrs.web.context import TrialVisit
from ivrs.web.forms import (
    local_time,
    ticked,
    typed,
    typed_answers,
    typed_number,
    typed_together,
)
from ivrs.web.questions import every_question, sections
from ivrs.web.reviewing import confirmed, form_version, outlook, review, to_result
from ivrs.web.routing import FORM, page

_UNDRAWN = (
    "This is stored as a manual entry: it is out of order, or is not what the gateway would have "
    "drawn. Check the kit and the answers, and tell the statistician."
)


def _details(answers: dict[str, str]) -> dict[str, Any]:
    return {"site": typed("site"), "subject": typed("subject") or None, "answers": answers}


@page("/randomise", Can.RANDOMISE, methods=FORM)
def randomise(visit: TrialVisit) -> Response:
    if visit.posted and typed("step") != "change":
        with visit.trying():
            return _randomise(visit)
    refused = visit.refused
    closed = ""
    if refused is None:
        try:
            entry_checks.require_recruiting(visit.work, visit.actor)
        except Conflict as conflict:
            closed = str(conflict)
    return visit.show(
        "randomise.html",
        manual=False,
        closed=closed,
        sections=sections(visit.protocol.group, visit.work.now),
        sites=own_sites(visit.work, visit.actor),
        version=visit.work.trial(visit.actor.trial).version,
        earlier=refused.result if isinstance(refused, AlreadyRandomised) else None,
        same_details=bool(typed("distinct") or (refused and refused.code == "same_details")),
    )


def _randomise(visit: TrialVisit) -> Response:
    version = form_version(visit)
    given = _details(typed_together(visit.work.protocol(visit.actor.trial, version)))
    given |= {"version": version, "distinct": bool(typed("distinct"))}
    given["sibling"] = typed("sibling") or None
    if confirmed(visit):
        with suppress(Doubt):  # the review is shown again, and asks
            with visit.writing() as (work, actor):
                sure, key = typed_number("different") or 0, visit.request_key()
                result = allocation.randomise(
                    work,
                    actor,
                    **given,
                    request=key,
                    different_from=sure,
                    pack=typed("pack"),
                    offered=typed("offered") or None,
                )
            return to_result(visit, result)
    doubts: list[Doubt] = []
    with visit.writing() as (work, actor):
        while True:
            try:
                known = max((doubt.about for doubt in doubts), default=0)
                entry = entry_checks.check_entry(work, actor, **given, different_from=known)
                break
            except Doubt as doubt:
                if doubt.code == "same_details":  # the form asks this one, with the details
                    raise
                doubts.append(doubt)
        pack = entry.protocol.pack_first and find_pack(work, actor, entry.site, typed("pack"))
        ahead = outlook(work, entry.ahead)
    return review(
        visit,
        ahead,
        pack=pack,
        sibling=entry.sibling and entry.sibling.identifier,
        twin=entry.sibling and entry.sibling.id,
        site=entry.site,
        subject=entry.identifier,
        answers=entry.answers,
        asked_in=entry.protocol,
        doubts=doubts,
    )


@page("/randomise/manual", Can.RECORD, Can.DESIGN, methods=FORM)
def manual(visit: TrialVisit) -> Response:
    if not visit.protocol.blinded:
        visit.actor.require(Can.RECORD)
    if visit.posted and typed("step") != "change":
        with visit.trying():
            return _manual(visit)
    return visit.show(
        "randomise.html",
        manual=True,
        sections=every_question(visit.protocol),
        recovering=visit.work.trial(visit.actor.trial).recovery is not None,
        sites=own_sites(visit.work, visit.actor),
        envelopes=visit.actor.can(Can.RECORD) and bool(envelopes_of(visit.work, visit.actor.trial)),
    )


def _manual(visit: TrialVisit) -> Response:
    site = find_site(visit.work, visit.actor, typed("site"))
    given = _details(typed_answers(visit.protocol))
    given["at"] = local_time(typed("at"), site.timezone)
    kit, *more = typed("kit").replace(",", " ").split() or [""]
    given |= {"reason": typed("reason"), "kit": kit or None, "more_kits": more}
    given |= {"arm": request.form.get("arm") or None, "envelope": typed_number("envelope")}
    given |= {"number": typed_number("number"), "reference": typed("reference")}
    if confirmed(visit):
        with suppress(Warned):  # something has changed since the review, which is shown again
            with visit.writing() as (work, actor):
                key, warned = visit.request_key(), ticked("warned")
                result = record_manual(work, actor, **given, request=key, warned=warned)
                undrawn = numbered(work, actor, result.number).main.manual
            # Only now that it is stored and audited, or the review could be used to try kits.
            odd = undrawn and given["number"] and not given["envelope"]
            return visit.done(_UNDRAWN if odd else "", ".result", number=result.number)
    # The review shows nothing of this result, or it would open an envelope unrecorded.
    with visit.rehearsing() as (work, actor):
        result = record_manual(work, actor, **given)
        answers = readable(work, actor, numbered(work, actor, result.number).answers)
    return review(
        visit,
        manual=given,
        site=site,
        subject=given["subject"] and result.subject,
        answers=answers,
        asked_in=visit.protocol,
        warnings=result.warnings,
    )

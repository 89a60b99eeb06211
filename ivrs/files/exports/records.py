"""The sites, calls and audit exports, which hold no arm of a blinded trial."""

from sqlalchemy import select

from ivrs.actions.oversight import calls as call_log
from ivrs.actions.setup.sites import all_sites
from ivrs.files.datasets import YES_NO, Dataset, Field, as_text
from ivrs.files.exports.view import View
from ivrs.store.audit import AuditEntry
from ivrs.store.calls import Call
from ivrs.store.people import Person
from ivrs.store.sites import Site
from ivrs.store.subjects import Subject


def sites(view: View) -> Dataset:
    fields = [
        Field("site", "Site identifier"),
        Field("name", "Name"),
        Field("country", "Country (ISO 3166 code)"),
        Field("timezone", "Time zone"),
        Field("recruiting", "Open to recruitment", "category", YES_NO),
    ]
    every = all_sites(view.work, view.actor.trial)
    rows = [[s.identifier, s.name, s.country, s.timezone, as_text(s.recruiting)] for s in every]
    if any(site.address for site in every):
        fields.append(Field("address", "Delivery address"))
        rows = [[*row, site.address or ""] for row, site in zip(rows, every, strict=True)]
    return Dataset("sites", fields, rows)


def calls(view: View) -> Dataset:
    rare = call_log.calls(view.actor).where(Call.outcome.in_(call_log.RARE_OUTCOMES)).limit(1)
    left_out = () if view.work.session.scalar(rare) else call_log.RARE_OUTCOMES
    outcomes = tuple(name for name in call_log.OUTCOMES if name not in left_out)
    columns = {
        Field("call", "The call's number in the call log", "whole"): Call.id,
        Field("channel", "Phone call or text conversation"): Call.channel,
        Field("caller", "The phone that it came from"): Call.caller,
        Field("started_at", "Start (UTC)", "time"): Call.started_at,
        Field("ended_at", "End (UTC)", "time"): Call.ended_at,
        Field("seconds", "Length in seconds", "whole"): Call.seconds,
        Field("outcome", "Outcome", "category", outcomes): Call.outcome,
        Field("last_step", "The last thing asked"): Call.last_step,
        Field("user", "Investigator number"): Person.number,
        Field("site", "Site identifier"): Site.identifier,
        Field("subject", "The last subject dealt with"): Subject.identifier,
        Field("sid", "Twilio's identifier of the call, or of the first text"): Call.sid,
    }
    query = call_log.calls(view.actor).with_only_columns(*columns.values())
    query = query.outerjoin(Call.person).outerjoin(Call.site).outerjoin(Call.subject)
    return Dataset("calls", list(columns), view.text_rows(query.order_by(Call.started_at, Call.id)))


def audit(view: View) -> Dataset:
    fields = [
        Field("sequence", "Place in the audit trail, from 1", "whole"),
        Field("at", "Time (UTC)", "time"),
        Field("actor", "Who acted"),
        Field("channel", "Through which channel"),
        Field("origin", "From which phone or network address"),
        Field("action", "What was done"),
        Field("target", "To what"),
        Field("before", "Values before, as JSON"),
        Field("after", "Values after, as JSON"),
        Field("reason", "Why"),
        Field("mac", "The entry's link in the keyed hash chain"),
    ]
    query = select(*(getattr(AuditEntry, field.name) for field in fields))
    query = query.filter_by(trial_id=view.actor.trial).order_by(AuditEntry.sequence)
    return Dataset("audit", fields, view.text_rows(query))

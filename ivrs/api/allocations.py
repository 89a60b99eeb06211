"""Making an allocation at most once, finding it again, and describing it."""

from collections import defaultdict
from collections.abc import Sequence

from sqlalchemy import select
from sqlalchemy.orm import joinedload

from ivrs.actions.access import Actor
from ivrs.actions.audit import audit
from ivrs.actions.gateway import Work
from ivrs.actions.randomise import randomise
from ivrs.actions.subjects import decrypted, existing, folded, masked, result_of, target, visible
from ivrs.api.errors import Mismatch
from ivrs.api.submissions import Submission
from ivrs.errors import Conflict, NotFound
from ivrs.protocol.answers import BadAnswer, read_all
from ivrs.protocol.results import OpenResult
from ivrs.store.kits import Dispensing, Kit
from ivrs.store.subjects import Subject

_REFERENCE = "api:"

Allocation = dict[str, object]


def allocate(work: Work, actor: Actor, asked: Submission, *, screened: bool) -> Allocation:
    """Where the trial numbers its subjects, the identifier is the caller's own reference:
    without one, a repeated request could not be told from a new patient."""
    work.lock(actor.trial)
    subject = _known_as(work, actor, asked.identifier)
    if subject is not None:
        _require_same(work, actor, subject, asked, screened)
        return _retold(work, actor, subject)
    numbered = work.protocol(actor.trial).subject.numbering
    if numbered and existing(work, actor.trial, asked.identifier):
        raise Mismatch(
            "This trial numbers its subjects, and one of them has this number already. For a new "
            "patient, give a reference of your own that is unlike the trial's numbers.",
            field="identifier",
        )
    try:
        result = randomise(
            work,
            actor,
            site=asked.site,
            subject=None if numbered else asked.identifier,
            answers=asked.answers,
            request=_REFERENCE + folded(asked.identifier) if numbered else None,
            screened=screened,
        )
    except NotFound:
        raise Conflict(
            "The trial has no such site. Add it with POST sites.", code="unknown_site", field="site"
        ) from None
    return _described(work, [work.session.get_one(Subject, result.subject_id)])[0]


def look_up(work: Work, actor: Actor, identifier: str) -> Allocation:
    subject = _known_as(work, actor, identifier)
    if subject is None:
        raise NotFound("No subject with this identifier has been randomised.", field="identifier")
    return _retold(work, actor, subject)


def page(work: Work, actor: Actor, after: int, limit: int) -> list[Allocation]:
    """Numbers are given under the trial's lock, so no later allocation lands on an earlier page."""
    query = visible(actor).where(Subject.number > after).options(joinedload(Subject.site))
    return _described(work, work.session.scalars(query.order_by(Subject.number).limit(limit)).all())


def _known_as(work: Work, actor: Actor, identifier: str) -> Subject | None:
    if work.protocol(actor.trial).subject.numbering:
        key = {"request": _REFERENCE + folded(identifier)}
    else:
        key = {"folded": folded(identifier)}
    return work.session.scalar(visible(actor).filter_by(**key))


def _retold(work: Work, actor: Actor, subject: Subject) -> Allocation:
    audit(work, actor, "recall", target(subject.identifier))
    return _described(work, [subject])[0]


def _require_same(
    work: Work, actor: Actor, subject: Subject, asked: Submission, screened: bool
) -> None:
    same_site = asked.site.lower() == subject.site.identifier.lower()
    field = _other_answer(work, subject, asked, screened) if same_site else "site"
    if field:
        audit(work, actor, "mismatch", target(subject.identifier), after={"differs": field})
        how = "with another answer" if same_site else "at another site"
        cause = f"This subject was already randomised, {how}. No new allocation was made."
        raise work.keeping(Mismatch(cause, field=field))


def _other_answer(work: Work, subject: Subject, asked: Submission, screened: bool) -> str:
    """A question that was answered otherwise, unless the answers are those of the randomisation,
    or those after correction. They are read as on that day, and under that day's trial file."""
    differing, slips = [], []
    for version, stored in ((subject.version, subject.first_answers), (None, subject.answers)):
        protocol = work.protocol(subject.trial_id, version)
        unrecorded = {question.name for question in protocol.questions} - stored.keys()
        optional = protocol.inessential(screened=screened) | unrecorded
        try:
            given = read_all(protocol, asked.answers, subject.day, optional)
        except BadAnswer as slip:
            slips.append(slip)
        else:
            known = decrypted(work.keys, protocol, stored)
            differing.append(next((name for name in given if given[name] != known.get(name)), ""))
    if not differing:
        raise slips[-1]
    return differing[0] if all(differing) else ""


def _described(work: Work, subjects: Sequence[Subject]) -> list[Allocation]:
    occasions: dict[int, dict[int, list[str]]] = defaultdict(dict)
    held = (
        select(Dispensing.subject_id, Dispensing.occasion, Kit.code)
        .join(Kit)
        .where(Dispensing.subject_id.in_([subject.id for subject in subjects]))
        .where(Dispensing.deallocated_at.is_(None))
    )
    for subject_id, occasion, code in work.session.execute(held.order_by(Dispensing.id)):
        occasions[subject_id].setdefault(occasion, []).append(code)
    return [_one(work, each, list(occasions[each.id].values())) for each in subjects]


def _one(work: Work, subject: Subject, dispensings: list[list[str]]) -> Allocation:
    """`code` has the first kits and not the latest, so that a later visit does not change it."""
    protocol = work.protocol(subject.trial_id)
    result = result_of(work, subject, tuple(dispensings[0]) if dispensings else ())
    if isinstance(result, OpenResult):
        code = result.arm
    else:
        code = " ".join(result.kits) if protocol.uses_kits else str(result.number)
    identifier: str | None = result.subject
    if protocol.subject.numbering:
        request = subject.request or ""
        identifier = request.removeprefix(_REFERENCE) if request.startswith(_REFERENCE) else None
    return {
        "code": code,
        "identifier": identifier,
        "subject": result.subject,
        "number": result.number,
        "siteIdentifier": result.site,
        "randomisedAt": result.randomised_at.isoformat(timespec="seconds"),
        "channel": subject.channel,
        "manual": subject.manual,
        "inError": result.in_error,
        "kits": [kit for kits in dispensings for kit in kits],
        "answers": masked(protocol, subject.answers),
    }

"""What may change in a trial that has a history, and what may not."""

from collections.abc import Iterator

from ivrs.protocol.definition import RUN_IN, Protocol
from ivrs.protocol.trial_file import RandomisationSection

_Changes = Iterator[tuple[str, str]]
_FOR_CARE = {
    *("name", "phone", "lines", "helpline", "language", "languages", "voice", "spoken", "wording"),
    *("kits", "supply", "visits", "visit_questions", "unblinding", "call", "text"),
}


def incompatibilities(old: Protocol, new: Protocol) -> list[str]:
    """Each change that the present periods could not carry on through, with the cause."""
    return refused_changes(old, new) + [
        f"{_key(new.part(name), key)}: cannot change, because {cause}."
        for name, changes in period_changes(old, new).items()
        for key, cause in changes
    ]


def refused_changes(old: Protocol, new: Protocol) -> list[str]:
    """Each change that would make the allocations so far meaningless, with the cause."""
    found = list(_trial_changes(old, new))
    for name, was in old.parts.items():
        if (now := new.parts.get(name)) is None:
            found.append((_key(was, "name"), "its allocations stay. Give it closed = true"))
        else:
            found += [(_key(now, key), cause) for key, cause in _lasting_changes(was, now)]
    return [f"{key}: cannot change, because {cause}." for key, cause in found]


def period_changes(old: Protocol, new: Protocol) -> dict[str, list[tuple[str, str]]]:
    """By randomisation, the keys whose change needs a new period, and why."""
    pairs = ((name, old.part(name), part) for name, part in new.parts.items() if name in old.parts)
    return {name: found for name, *pair in pairs if (found := list(_design_changes(*pair)))}


def offers_differ(old: Protocol, new: Protocol) -> bool:
    """Whether a patient who agreed to the old randomisations would now be entering others,
    or would be asked other questions in a further one."""
    was, now = (
        [
            (p.randomisation, {*p.open_arms}, p.varies_arms, p.section and p.in_view)
            for p in each.group
        ]
        for each in (old, new)
    )
    return was != now or new.is_closed


def only_ratios_differ(old: Protocol, new: Protocol) -> bool:
    def without(file: Protocol | RandomisationSection) -> dict[str, object]:
        values = {name: getattr(file, name) for name in type(file).model_fields}
        values["arms"] = [arm.model_copy(update={"ratio": 1}) for arm in file.arms]
        return values | {"ratios": (), "randomisations": ()}

    was, now = ([without(each), *map(without, each.randomisations)] for each in (old, new))
    return was == now and old.has_kits == new.has_kits


def _key(part: Protocol, key: str) -> str:
    return f"randomisations.{part.randomisation}.{key}" if part.section else key


def _design_changes(old: Protocol, new: Protocol) -> _Changes:
    if old.design.arms != new.design.arms or old.treatments != new.treatments:
        yield "arms", "the balance, the lists and the kits go by their names, order and ratios"
    if old.ratios != new.ratios:
        yield "ratios", "the analysis must know which subjects had which chances"
    was, now = (
        [(f.name, f.cuts, q.counts if (q := p.in_view.get(f.name)) else "") for f in p.levelled]
        for p in (old, new)
    )
    if was[: len(old.factors)] != now[: len(new.factors)]:
        yield "factors", "earlier subjects were counted by these factors and cuts, in this order"
    if old.method.kind != new.method.kind:
        yield "method.kind", "the new method could not carry on from the old one's state"
    else:
        for key in ("unequal", "scope", "generator"):
            if getattr(old.design.method, key, None) != getattr(new.design.method, key, None):
                yield f"method.{key}", "the earlier allocations were drawn and counted that way"
        if old.method.scope == new.method.scope and (
            was[len(old.factors) :] != now[len(new.factors) :]
        ):
            yield "method.scope_cuts", "the earlier allocations were counted within these levels"
        for key in ("overall_weight", "stratum_weight"):
            if bool(getattr(old.method, key)) != bool(getattr(new.method, key)):
                yield f"method.{key}", "its counts are kept only in a period that gives it a weight"


def _lasting_changes(old: Protocol, new: Protocol) -> _Changes:
    if old.blinded != new.blinded:
        yield "blinding", "people have been told, or kept from, arms on that footing"
    if not set(old.arm_names) <= set(new.arm_names):
        yield "arms", "subjects and kits go by their names. Give an arm closed = true to end it"
    if old.anchor and new.anchor and (old.anchor.randomisation != new.anchor.randomisation):
        yield "after", "its subjects and their answers came from that randomisation"
    if (old.kits.supply, old.uses_kits) != (new.kits.supply, new.uses_kits):
        yield "kits.supply", "earlier subjects were supplied the other way"
    given = {arm.name: (arm.sequence, arm.kits) for arm in new.arms}
    if any(given.get(a.name, (a.sequence, a.kits)) != (a.sequence, a.kits) for a in old.arms):
        yield "arms.sequence", "earlier subjects were given their kits by it"
    yield from _question_changes(old, new)


def _trial_changes(old: Protocol, new: Protocol) -> _Changes:
    for key in ("numbering", "duplicates"):
        if getattr(old.subject, key) != getattr(new.subject, key):
            yield f"subject.{key}", "earlier subjects could no longer be recognised"
    for visit in old.visits:
        now = new.visit(visit.name)
        if now is None or old.period_of(visit) != new.period_of(now):
            cause = "kits are on record by its name and period. Reword it with `label`"
            yield f"visits.{visit.name}", cause
    if RUN_IN in old.contents and RUN_IN not in new.contents:
        yield "screening.run_in", "the code list may have run-in kits"
    asked = {question.name: question for question in new.visit_questions}
    for was in old.visit_questions:
        still = asked.get(was.name, was)
        if still.type != was.type or not set(was.options) <= set(still.options):
            cause = "a subject's dose follows their last answer. Reword a choice with `label`"
            yield f"visit_questions.{was.name}", cause


def _question_changes(old: Protocol, new: Protocol) -> _Changes:
    kept = {question.name: question for question in new.questions}
    for before in old.questions:
        after = kept.get(before.name)
        if after is None:
            yield f"questions.{before.name}", "its stored answers would be lost from view"
        elif (before.type, before.encrypt) != (after.type, after.encrypt):
            yield f"questions.{before.name}", "its answers are stored with this type and encryption"
        elif after.options[: len(before.options)] != before.options:
            cause = "answers are stored by name. Reword one with `label`, and add new ones last"
            yield f"questions.{before.name}.choices", cause


def changed_keys(old: Protocol, new: Protocol) -> list[str]:
    """The top-level keys that differ. It shows no value, so a blinded reader may see it."""
    return [key for key in Protocol.model_fields if getattr(old, key) != getattr(new, key)]


def changes_to_allocation(old: Protocol, new: Protocol) -> list[str]:
    """The changed keys that a closed trial has no use for: all but those of its subjects' care."""
    return [key for key in changed_keys(old, new) if key not in _FOR_CARE]

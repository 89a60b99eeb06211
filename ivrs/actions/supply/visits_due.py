"""The visits that a site has to come, and the kits that they will need."""

from collections import Counter, defaultdict
from contextlib import suppress
from datetime import date
from typing import Any

from sqlalchemy import select

from ivrs.actions.core.gateway import Work
from ivrs.actions.patients.subjects import decrypted
from ivrs.errors import Conflict
from ivrs.protocol import Protocol
from ivrs.protocol.visits import expected_by, to_come, windows
from ivrs.store.allocations import Allocation
from ivrs.store.kits import Dispensing
from ivrs.store.sites import Site
from ivrs.store.subjects import ON_DAY, Subject


def on_treatment(work: Work, protocol: Protocol, site: Site) -> list[Any]:
    """The site's subjects who have a visit to come, each with those that they have had."""
    own = (Subject.site_id == site.id, Subject.status == "active", ~Subject.in_error)
    given, answers = defaultdict(set), defaultdict[int, dict[str, str]](dict)
    kept = select(Dispensing.subject_id, Dispensing.visit, Dispensing.answers).join(Subject)
    kept = kept.where(*own, Dispensing.deallocated_at.is_(None), Dispensing.visit.is_not(None))
    for subject_id, visit, said in work.session.execute(kept.order_by(Dispensing.id)):
        given[subject_id].add(str(visit))
        answers[subject_id] |= said or {}
    subjects = select(Subject.id, Subject.answers, Allocation.arm, ON_DAY).join(Subject.main)
    return [
        (row, coming, answers[row.id])
        for row in work.session.execute(subjects.where(*own))
        if (coming := to_come(windows(protocol, row.day), given[row.id]))
        and expected_by(coming, site.local(work.now).date(), date.max)
    ]


def kits_due(work: Work, protocol: Protocol, site: Site, until: date) -> Counter[tuple[str, str]]:
    """By type and product. A dose that a visit will ask about is taken to be as it was last time,
    or the default."""
    due = Counter[tuple[str, str]]()
    for subject, coming, said in on_treatment(work, protocol, site):
        known = decrypted(work.keys, protocol, subject.answers) | said
        for window in expected_by(coming, site.local(work.now).date(), until):
            visit = window.visit
            dose = protocol.default_dose(visit)
            with suppress(Conflict):
                dose = protocol.dose(known, subject.day, visit)
            if product := protocol.product(subject.arm, protocol.period_of(visit)):
                due[dose.type, product] += dose.count
    return due

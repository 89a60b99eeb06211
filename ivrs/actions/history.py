"""All that has moved a trial's tally, in the order in which it happened."""

from collections import deque
from collections.abc import Iterator

from sqlalchemy import select

from ivrs.actions.gateway import Work
from ivrs.store.subjects import Amendment, Subject


def history(work: Work, trial_id: str) -> Iterator[Subject | Amendment]:
    """Unblinded, and checks no permission. Each event has the `version` that it ran under.

    A subject's levels as first entered are `subject.evidence["levels"]`.
    """
    amendments = deque(
        work.session.scalars(
            select(Amendment).filter_by(trial_id=trial_id).order_by(Amendment.audit_sequence)
        )
    )
    subjects = select(Subject).filter_by(trial_id=trial_id).order_by(Subject.number)
    for subject in work.session.scalars(subjects.execution_options(yield_per=500)):
        while amendments and amendments[0].after_number < subject.number:
            yield amendments.popleft()
        yield subject
    yield from amendments

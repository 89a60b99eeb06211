"""What the worker does by the clock."""

import logging
from collections.abc import Callable
from contextlib import suppress
from datetime import date
from itertools import product

from sqlalchemy import select

from ivrs.actions.core.gateway import Gateway, Work
from ivrs.actions.oversight.alarm import raise_alarm, raise_bare_alarm
from ivrs.actions.oversight.calls import close_lapsed
from ivrs.actions.oversight.checkpoints import mail_head
from ivrs.actions.oversight.verify import UNREADABLE, verify
from ivrs.actions.setup.commitment import commit_late
from ivrs.actions.setup.uploads import discard_lapsed
from ivrs.actions.supply.resupply import resupply, warn_of_supply
from ivrs.actions.supply.stock import warn_of_stock
from ivrs.errors import Refusal
from ivrs.store.installation import Fact
from ivrs.store.trials import Trial, TrialVersion
from notifications.provider_calls import describe

DAILY: tuple[Callable[[Work, str], None], ...] = (warn_of_stock, warn_of_supply, mail_head)

_DONE = "chores "
_FOUND = "problems found "

log = logging.getLogger(__name__)


def run_scheduled(gateway: Gateway) -> None:
    """Safe to call often, and from several workers: each day's are done once."""
    with gateway.write() as work:
        close_lapsed(work)
        discard_lapsed(work)
    with gateway.read() as work:
        trials = work.session.scalars(select(Trial.id)).all()
        due = [(_daily, trial_id) for trial_id in trials if _due(work, trial_id)]
    failures = []
    for task, trial_id in (*product((_commit, _resupply), trials), *due):
        try:
            task(gateway, trial_id)
        except Exception as error:  # one trial's trouble must not keep the others waiting
            failures.append(error)
    if failures:
        raise failures[0]


def _commit(gateway: Gateway, trial_id: str) -> None:
    """A program may have upgraded the database, and not the command that also does this."""
    with suppress(*UNREADABLE):  # the daily check raises the alarm
        commit_late(gateway, trial_id)


def _resupply(gateway: Gateway, trial_id: str) -> None:
    try:
        resupply(gateway, trial_id)
    except UNREADABLE as error:  # the daily check raises the alarm
        log.error("Trial %s could not be resupplied: %s", trial_id, describe(error))


def _daily(gateway: Gateway, trial_id: str) -> None:
    with gateway.read() as work:  # it can take minutes, so it holds no lock
        problems = verify(work, trial_id).problems
    if problems:
        log.error("Trial %s has failed verification. Run `ivrs verify %s`.", trial_id, trial_id)
    try:
        with gateway.write() as work:
            work.lock(trial_id)
            if _claim(work, trial_id, problems):
                if problems:
                    raise_alarm(work, trial_id, problems)
                for task in DAILY:
                    with suppress(Refusal), work.attempt():  # which the alarm has reported
                        task(work, trial_id)
    except UNREADABLE:
        if not problems:
            raise
        with gateway.write() as work:
            if _claim(work, trial_id, problems):
                raise_bare_alarm(work, trial_id, problems)


def _claim(work: Work, trial_id: str, problems: list[str]) -> bool:
    """False if another worker has got there first."""
    if due := _due(work, trial_id):
        mark_done(work, trial_id, work.now.date())
        work.session.merge(Fact(name=_FOUND + trial_id, value=str(len(problems))))
    return due


def mark_done(work: Work, trial_id: str, day: date) -> None:
    work.session.merge(Fact(name=_DONE + trial_id, value=_sealed(work, trial_id, str(day))))


def _sealed(work: Work, trial_id: str, day: str) -> str:
    """Or else anybody who could edit the database could put off the check for ever."""
    return f"{day} {work.keys.digest('daily', trial_id, day)[:32]}"


def problems_found(work: Work, trial_id: str) -> int:
    """How many the latest daily check found."""
    fact = work.session.get(Fact, _FOUND + trial_id)
    return int(fact.value) if fact and fact.value.isdecimal() else 0


def _due(work: Work, trial_id: str) -> bool:
    """Not on a trial's first day, while it is still being set up."""
    today = str(work.now.date())
    if done := work.session.get(Fact, _DONE + trial_id):
        day = done.value.partition(" ")[0]
        return day < today or (day > today and done.value != _sealed(work, trial_id, day))
    with suppress(*UNREADABLE):
        return str(work.session.get_one(TrialVersion, (trial_id, 1)).loaded_at.date()) != today
    return True

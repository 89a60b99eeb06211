"""Checking an installation from end to end. Nothing is changed, and no message is sent."""

import shutil
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from datetime import timedelta
from functools import partial

from sqlalchemy import select

from engine import missing_functions
from ivrs.actions.allocation import envelopes
from ivrs.actions.core.gateway import Gateway, Work
from ivrs.actions.core.notify import Audience
from ivrs.actions.oversight.attention import LATE
from ivrs.actions.oversight.scheduled import problems_found
from ivrs.actions.setup.lines import carriers_in_use, reach_warnings
from ivrs.actions.setup.sites import all_sites
from ivrs.errors import Refusal
from ivrs.operations.backups import last_backup
from ivrs.operations.findings import Finding as Finding
from ivrs.operations.health import unsent_seconds
from ivrs.operations.line_checks import line_findings
from ivrs.operations.safety import dangers
from ivrs.settings import Settings, read_settings
from ivrs.store.schema import HEAD
from ivrs.store.trials import Trial
from ivrs.telephony.carriers import carriers, numbers
from notifications.config import DEFAULT_CARRIER
from notifications.transports.interface import Undelivered
from notifications.transports.mail import connected
from notifications.transports.pdf import scripts_without_font

OLD_BACKUP = timedelta(hours=26)
LITTLE_SPACE = 500_000_000
PROBE_SECONDS = numbers.PROBE_SECONDS


def examine() -> Iterator[Finding]:
    try:
        settings = read_settings()
    except Refusal as refusal:
        yield Finding("FAILED", "Settings", str(refusal))
        return
    unsafe = [Finding("FAILED", "Settings", danger) for danger in dangers(settings)]
    # The other checks would use the unsafe settings.
    yield from unsafe or _examine(settings)


def _examine(settings: Settings) -> Iterator[Finding]:
    yield Finding("ok", "Settings", "None is unsafe.")
    yield _check("Mail", partial(_mail, settings))
    if settings.telnyx_api_key or settings.fax_gateway:
        yield _fax_fonts()
    # The default carrier is always there, and matters only once it is set up or has a line.
    probed = [name for name, at in carriers(settings).items() if at.key or name != DEFAULT_CARRIER]
    yield from (_probe(settings, name) for name in probed)
    try:
        gateway = Gateway(settings)
    except Refusal as refusal:
        yield Finding("FAILED", "Database", str(refusal))
        return
    with closing(gateway):
        yield Finding("ok", "Database", f"It is at revision {HEAD}, and the secret key fits.")
        yield from _processes(gateway)
        with gateway.read() as work:
            trials = work.session.scalars(select(Trial).order_by(Trial.id)).all()
            found = [*_upkeep(work), *(each for trial in trials for each in _trial(work, trial))]
            used = carriers_in_use(work)
            protocols = []
            for trial in trials:
                with suppress(Refusal):  # which is among the findings
                    protocols.append(work.protocol(trial.id))
        yield from found
    if not trials:
        yield Finding("warning", "Trials", "There is none. Run `ivrs trial load FILE`.")
    if DEFAULT_CARRIER not in probed and (DEFAULT_CARRIER in used or not (trials or probed)):
        yield _probe(settings, DEFAULT_CARRIER)
    for protocol in protocols:
        yield from line_findings(settings, protocol)


def _probe(settings: Settings, carrier: str) -> Finding:
    name = "Public address" if carrier == DEFAULT_CARRIER else f"Public address for {carrier}"
    return _check(name, partial(numbers.probe, settings, carrier))


def _check(name: str, check: Callable[[], str]) -> Finding:
    try:
        return Finding("ok", name, check())
    except (Refusal, Undelivered) as failure:
        return Finding("FAILED", name, str(failure))


def _mail(settings: Settings) -> str:
    if not settings.smtp_url or not settings.mail_from:
        raise Refusal("No email can go until SMTP_URL and MAIL_FROM are set.")
    try:
        with connected(settings.providers):
            return "The mail server answers, and accepts the sign-in if there is one."
    except Undelivered as failure:
        raise Refusal(f"{failure} Check SMTP_URL and MAIL_FROM.") from None


def _fax_fonts() -> Finding:
    if not (scripts := scripts_without_font()):
        return Finding("ok", "Fax fonts", "Chinese, Japanese and Korean names will print.")
    named = " or ".join(filter(None, [", ".join(scripts[:-1]), scripts[-1]]))
    text = (
        f"No usable font is installed for {named}, so a fax prints such names as numbers, "
        "like [U+5C71]. Install one where the worker runs (on Debian, `apt-get install "
        "fonts-wqy-microhei`), and restart the worker."
    )
    return Finding("warning", "Fax fonts", text)


def _processes(gateway: Gateway) -> Iterator[Finding]:
    health = gateway.waker.health()
    if not health.queue_answers:
        remedy = (
            "Check REDIS_URL; a self-signed certificate needs REDIS_ACCEPT_SELF_SIGNED=true."
            if gateway.settings.redis_url
            else "Start `ivrs serve` with this IVRS_DATA_DIR, or set REDIS_URL."
        )
        yield Finding("FAILED", "Queue", f"It does not answer. {remedy}")
        yield Finding("warning", "Worker", "Without the queue, it cannot be seen. Mend that first.")
        return
    yield Finding("ok", "Queue", "It answers.")
    if health.worker_alive:
        yield Finding("ok", "Worker", "One is running.")
    else:
        yield Finding("FAILED", "Worker", "None is running, so no message goes. Run `ivrs worker`.")


def _upkeep(work: Work) -> Iterator[Finding]:
    if (waited := unsent_seconds(work)) > LATE.total_seconds():
        text = f"One has waited {waited // 60:.0f} minutes. See why with `ivrs message list TRIAL`."
        yield Finding("warning", "Messages", text)
    made = last_backup(work.session)
    if made is None or work.now - made > OLD_BACKUP:
        yield Finding("warning", "Backup", "None was made in the last day. Schedule `ivrs backup`.")
    else:
        yield Finding("ok", "Backup", f"The last was made at {made:%Y-%m-%d %H:%M} UTC.")
    file = work.gateway.database.file
    if file and (free := shutil.disk_usage(file.parent).free) < LITTLE_SPACE:
        yield Finding("warning", "Disk", f"Only {free // 10**6} MB is free. Make room.")


def _trial(work: Work, trial: Trial) -> Iterator[Finding]:
    name = f"Trial {trial.id}"
    try:
        protocol = work.protocol(trial.id)
    except Refusal as refusal:
        yield Finding("FAILED", name, str(refusal))
        return
    for part in protocol.parts.values():
        for _, message in missing_functions(part.design.method):
            yield Finding("FAILED", name, message)
    if problems_found(work, trial.id):
        yield Finding("FAILED", name, f"It failed its daily check. Run `ivrs verify {trial.id}`.")
    if trial.recovery is not None:
        text = f"It has been restored, and is in recovery. Run `ivrs trial reconcile {trial.id}`."
        yield Finding("warning", name, text)
    elif trial.closed_at is not None:
        yield Finding("ok", name, f"It was closed on {trial.closed_at:%d %b %Y}.")
    elif not trial.randomising:
        text = f"Randomisation is off. Run `ivrs trial randomisation {trial.id} on`."
        yield Finding("warning", name, text)
    if not any(admin.email for admin in Audience(work, protocol).holding("admin")):
        text = "No administrator has an email address for alerts. Run `ivrs admin create`."
        yield Finding("warning", name, text)
    if protocol.phone is None:
        yield Finding("ok", name, "It has no phone line, and works on the web and by the API.")
    for warning in reach_warnings(work, trial.id):
        yield Finding("warning", name, warning)
    for site in all_sites(work, trial.id) if protocol.has_kits else ():
        day = envelopes.use_by(work, envelopes.unopened(work, trial.id, site))
        if day and (day - work.now.date()).days < protocol.kits.expiry_warning_days:
            text = (
                f"Site {site.identifier}'s envelopes last until {day}. Withdraw and reissue them."
            )
            yield Finding("warning", name, text)

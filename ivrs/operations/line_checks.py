"""Asking the carriers whether a trial's lines will carry its calls and texts."""

from collections.abc import Iterator, Sequence

from ivrs.errors import Refusal
from ivrs.operations.findings import Finding
from ivrs.protocol import Protocol
from ivrs.protocol.lines import all_lines
from ivrs.protocol.trial_file import LineSection
from ivrs.settings import Settings
from ivrs.telephony.carriers import numbers
from ivrs.telephony.carriers.numbers import Service, Standing


def line_findings(settings: Settings, protocol: Protocol) -> Iterator[Finding]:
    name, lines = f"Number of {protocol.id}", all_lines(protocol)
    found: dict[LineSection, Standing] = {}
    for line in lines:
        try:
            found[line] = numbers.standing(settings, line.number, line.carrier)
        except Refusal as refusal:
            named = "" if line.number in str(refusal) else f"{line.number}: "
            yield Finding("FAILED", name, f"{named}{refusal}")
    for line, standing in found.items():
        yield _direction(name, protocol, line, standing)
        yield from _abilities(name, line, standing, list(found.values()))
    for carrier in dict.fromkeys(line.carrier for line in found):
        theirs = [line for line in found if line.carrier == carrier]
        try:
            services = numbers.services(settings, carrier)
        except Refusal as refusal:
            yield Finding("warning", name, f"Its Messaging Services were not checked. {refusal}")
        else:
            yield from _service_findings(name, theirs, services) if services is not None else ()


def _abilities(
    name: str, line: LineSection, standing: Standing, every: Sequence[Standing]
) -> Iterator[Finding]:
    if standing.takes_texts is None:
        text = (
            f"Its carrier cannot tell whether {line.number} can text. Text GUIDE to it from a "
            "registered mobile, and see that the reply comes."
        )
        yield Finding("warning", name, text)
    for able, what, cannot, why in (
        ("takes_calls", "calls", "cannot take calls", ""),
        ("takes_texts", "texts", "cannot send or receive texts", standing.evidence),
    ):
        if getattr(standing, able) is not False:
            continue
        if any(getattr(other, able) is not False for other in every):
            text = f"{line.number} {cannot}, so the trial's {what} must use another line. {why}"
            yield Finding("warning", name, text.strip())
        else:
            remedy = why or "Add a line that can, under [[lines]]."
            yield Finding("FAILED", name, f"{line.number} {cannot}. {remedy}")


def _direction(name: str, protocol: Protocol, line: LineSection, standing: Standing) -> Finding:
    remedy = f"Run `ivrs {'line' if protocol.lines else 'twilio'} connect {protocol.id}`."
    if wrong := ", ".join(standing.misdirected):
        return Finding("FAILED", name, f"{line.number} does not point here ({wrong}). {remedy}")
    if standing.outdated:
        text = f"{line.number} points here, but a slow request would not be tried again. {remedy}"
        return Finding("warning", name, text)
    said = [f"{line.number} points at this gateway."]
    said += [standing.evidence] if standing.takes_texts and standing.evidence else []
    if not standing.lists_services:
        said.append("Its carrier does not say whether a Messaging Service overrides that.")
    return Finding("ok", name, " ".join(said))


def _service_findings(
    name: str, lines: Sequence[LineSection], services: Sequence[Service]
) -> Iterator[Finding]:
    own = {line.number for line in lines}
    for service in services:
        for number in sorted(own & service.numbers) if service.diverts else ():
            text = (
                f'{number} is in the Messaging Service "{service.name}" ({service.sid}), which '
                "overrides its webhook, so texts to it do not reach the gateway. In the service's "
                "Integration settings, choose to defer to the sender's webhook."
            )
            yield Finding("FAILED", name, text)
    pools = {service.sid: service.numbers for service in services}
    for sid in dict.fromkeys(filter(None, (line.messaging_service for line in lines))):
        if sid not in pools:
            text = f"The account has no Messaging Service {sid}. Correct it in the trial file."
            yield Finding("FAILED", name, text)
        elif others := ", ".join(sorted(pools[sid] - own)):
            text = (
                f"The Messaging Service {sid} can also text from {others}, where a reply would not "
                "reach this trial. Add each under [[lines]], or take it out of the service."
            )
            yield Finding("warning", name, text)

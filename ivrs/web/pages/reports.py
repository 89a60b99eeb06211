"""Reports, and the statistician's pages."""

import threading

from werkzeug import Response

from ivrs.actions.core.access import Can
from ivrs.actions.oversight import reports as summaries
from ivrs.actions.oversight.entrants import by_period, has_varied, part_named
from ivrs.actions.setup.sites import all_sites
from ivrs.actions.setup.specification import versions
from ivrs.errors import Conflict, Refusal
from ivrs.files.datasets import as_text
from ivrs.files.delimited import csv_chunks
from ivrs.protocol import Protocol
from ivrs.store.allocations import Allocation
from ivrs.store.subjects import Subject
from ivrs.web.context import TrialVisit
from ivrs.web.forms import typed_number
from ivrs.web.listing import matching, paged, paged_rows
from ivrs.web.pages.downloads import attachment
from ivrs.web.rendering import asked
from ivrs.web.routing import FORM, page

# The same process answers the phone, so a simulation is kept small, and runs alone.
_MOST = {"subjects": 5000, "replicates": 2000, "sites": 200, "seed": 999_999_999}
_MOST_ALLOCATIONS = 1_000_000
_SIMULATING = threading.Lock()


@page("/reports", Can.OVERSEE)
def reports(visit: TrialVisit) -> Response:
    return visit.show("reports.html", reports=summaries.reports_for(visit.work, visit.actor))


@page("/reports/<name>", Can.OVERSEE)
def report(visit: TrialVisit, name: str) -> Response:
    table = summaries.run_report(visit.work, visit.actor, name, asked("randomisation"))
    return visit.show(
        "report.html",
        name=name,
        about=summaries.REPORTS[name],
        table=table,
        page=paged_rows(table.rows),
        randomisations=summaries.randomisations_for(visit.work, visit.actor, name),
    )


@page("/reports/<name>/csv", Can.OVERSEE)
def report_file(visit: TrialVisit, name: str) -> Response:
    table = summaries.run_report(visit.work, visit.actor, name, which := asked("randomisation"))
    details = {"format": "csv"} | ({"randomisation": which} if which else {})
    visit.do(summaries.record_download, name, details)
    rows = (list(map(as_text, row)) for row in (*table.rows, table.total) if row)
    filename = (
        f"{visit.actor.trial}-{name}{f'-{which}' * bool(which)}-{visit.work.now:%Y-%m-%d}.csv"
    )
    return attachment(
        filename, "text/csv; charset=utf-8", csv_chunks(table.header, rows, mark=True)
    )


@page("/reports/evidence", Can.DESIGN)
def evidence(visit: TrialVisit) -> Response:
    part = part_named(visit.protocol, asked("randomisation"))
    query = summaries.evidence_rows(visit.actor, part.randomisation)
    columns = {"number": Allocation.number, "subject": Subject.folded, "arm": Allocation.arm}
    return visit.show(
        "evidence.html",
        page=paged(visit.work, query.where(matching(Subject.identifier)), columns, "-number"),
        part=part,
        periods=by_period(visit.work, part),
        varied=has_varied(visit.work, part),
    )


@page("/reports/simulation", Can.DESIGN, methods=FORM)
def simulation(visit: TrialVisit) -> Response:
    """It comes as a file, because its inline styles have no place under the pages' policy."""
    protocol = visit.protocol
    if visit.posted:
        with visit.trying():
            given = {name: _bounded(name, most) for name, most in _MOST.items()}
            if given["subjects"] * given["replicates"] > _MOST_ALLOCATIONS:
                raise Refusal(
                    f"Subjects times replicates can be up to {_MOST_ALLOCATIONS:,} here. "
                    "For more, run `ivrs simulate`."
                )
            file = versions(visit.work, visit.actor)[0].text or ""
            visit.release()
            text = _simulate(protocol, given, file)
            visit.do(summaries.record_download, "simulation", given)
            return attachment(f"{protocol.id}-simulation.html", "text/html", [text.encode()])
    subjects = min(protocol.target or protocol.limit or 400, _MOST["subjects"])
    replicates = min(1000, _MOST_ALLOCATIONS // subjects)
    sites = min(len(all_sites(visit.work, protocol.id)), _MOST["sites"]) or 1
    usual = {"subjects": subjects, "replicates": replicates, "sites": sites, "seed": 1}
    return visit.show("simulation.html", usual=usual, most=_MOST)


def _bounded(name: str, most: int) -> int:
    number = typed_number(name)
    if number is None or not 1 <= number <= most:
        raise Refusal(f"Give {name} from 1 to {most:,}.", field=name)
    return number


def _simulate(protocol: Protocol, given: dict[str, int], file: str) -> str:
    from ivrs.simulation.report import simulation_report

    if not _SIMULATING.acquire(blocking=False):
        raise Conflict("Another simulation is running. Try again in a few seconds.")
    try:
        return simulation_report(protocol, text=file, **given)
    finally:
        _SIMULATING.release()

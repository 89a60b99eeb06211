"""The one way in which data leaves: check the reader, audit the request, then stream it."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

from ivrs.actions.core.access import Actor, Can
from ivrs.actions.core.audit import audit
from ivrs.actions.core.gateway import Gateway
from ivrs.actions.oversight.entrants import part_named
from ivrs.actions.setup.commitment import commit_seed
from ivrs.errors import Denied, NotFound, Refusal
from ivrs.files import archives, stata
from ivrs.files.datasets import Dataset, dictionary
from ivrs.files.delimited import csv_chunks
from ivrs.files.exports import records, trial_archive, workbook
from ivrs.files.exports.allocations import allocations
from ivrs.files.exports.kits import kits
from ivrs.files.exports.view import View
from ivrs.protocol import Protocol

EXPORTS = {
    "allocations": "Allocations",
    "sites": "Sites",
    "kits": "Code list",
    "calls": "Calls and texts",
    "audit": "Audit trail",
    "dictionary": "Data dictionary",
    "workbook": "Statistician's workbook",
    "all": "Everything, as a zip with checksums",
    "archive": "Archive, with a checker of every allocation",
}
FORMATS = {
    "csv": "CSV",
    "xlsx": "Excel",
    "dta": "Stata",
    "dct": "Stata dictionary with data",
    "do": "Stata data with a .do file",
}
_MEDIA_TYPES = {
    "csv": "text/csv; charset=utf-8",
    "xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
    "dta": "application/x-stata-dta",
    "dct": "text/plain; charset=utf-8",
    "zip": "application/zip",
}
_DATASETS: dict[str, Callable[[View], Dataset]] = {
    "allocations": allocations,
    "sites": records.sites,
    "kits": kits,
    "calls": records.calls,
    "audit": records.audit,
}
_HAVE_ARMS = ("allocations", "kits", "dictionary", "workbook", "all", "archive")
_HAVE_ANSWERS = ("allocations", "dictionary", "all", "archive")
_ONLY_UNBLINDED = ("workbook", "archive")
_ZIPPED = ("all", "archive")


@dataclass(frozen=True)
class Offer:
    """An export that someone may have, and whether they may ask for it unblinded or decrypted."""

    name: str
    title: str
    formats: tuple[str, ...]
    unblinded: bool
    decrypt: bool
    randomisations: tuple[str, ...] = ()  # to choose from, if there are several

    @property
    def only_unblinded(self) -> bool:
        return self.name in _ONLY_UNBLINDED


@dataclass(frozen=True)
class Download:
    """`chunks` reads one snapshot of the database, and holds it until it ends or is closed."""

    filename: str
    media_type: str
    chunks: Iterator[bytes]


def _may_unblind(actor: Actor) -> bool:
    return actor.can(Can.SEE_ARMS) and actor.can(Can.DESIGN)


def _formats(name: str) -> tuple[str, ...]:
    return {"workbook": ("xlsx",), "archive": ("csv",)}.get(name, tuple(FORMATS))


def suffix_of(name: str, file_format: str = "") -> str:
    """How the name of an export's file ends. Stata's data and .do file come as a zip."""
    return "zip" if name in _ZIPPED or file_format == "do" else file_format or _formats(name)[0]


def offers(protocol: Protocol, actor: Actor) -> list[Offer]:
    """What is worth listing for this actor."""
    unblinded = _may_unblind(actor)
    private = any(q.encrypt for part in protocol.parts.values() for q in part.questions)
    decrypt = actor.can(Can.READ_PRIVATE) and private
    absent = {"kits": not protocol.has_kits} | dict.fromkeys(_ONLY_UNBLINDED, not unblinded)
    several = tuple(protocol.parts) if protocol.randomisations else ()
    return [
        Offer(
            n,
            t,
            _formats(n),
            unblinded and n in _HAVE_ARMS,
            decrypt and n in _HAVE_ANSWERS,
            several if n == "allocations" else (),
        )
        for n, t in EXPORTS.items()
        if actor.can(Can.OVERSEE) and not absent.get(n)
    ]


def export(
    gateway: Gateway,
    actor: Actor,
    name: str,
    file_format: str = "",
    *,
    unblinded: bool = False,
    decrypt: bool = False,
    mark: bool = True,
    randomisation: str = "",
) -> Download:
    """One of EXPORTS in one of FORMATS. It is refused, or audited, before this returns.

    It runs its own transactions, so call it outside any other. `mark` starts CSV with the
    byte-order mark that Excel needs. The allocations are the main `randomisation`'s by default.
    """
    actor.require(Can.OVERSEE)
    if name not in EXPORTS:
        raise NotFound(f"There is no such export. Choose from {', '.join(EXPORTS)}.")
    file_format = file_format or _formats(name)[0]
    if file_format not in _formats(name):
        raise NotFound(f"The {name} export comes as {', '.join(_formats(name))}.")
    if (unblinded or name in _ONLY_UNBLINDED) and not _may_unblind(actor):
        raise Denied("Only the trial's statistician can have an unblinded export.")
    if name in _ONLY_UNBLINDED and not unblinded:
        raise Denied(f"The {name} shows every arm and score. Ask for it with --unblinded.")
    if decrypt and not actor.can(Can.READ_PRIVATE):
        raise Denied("Your role cannot read encrypted answers.")
    if randomisation and name != "allocations":
        raise Refusal("Only the allocations export is of one randomisation.", field="randomisation")
    with gateway.write() as work:
        asked = {"format": file_format, "unblinded": unblinded, "decrypted": decrypt}
        if randomisation:
            part = part_named(work.protocol(actor.trial), randomisation)
            asked["randomisation"] = randomisation = part.randomisation
        if name == "archive":
            commit_seed(work, actor)
            asked["seed"] = work.trial(actor.trial).closed_at is not None
        audit(work, actor, "export", name, after=asked)

    def chunks() -> Iterator[bytes]:
        with gateway.read() as work:
            view = View(work, actor, unblinded, decrypt, randomisation)
            yield from _write(view, name, file_format, mark)

    suffix = suffix_of(name, file_format)
    warning = "-UNBLINDED" if unblinded and name in _HAVE_ARMS else ""
    which = f"-{randomisation}" if randomisation else ""
    filename = f"{actor.trial}-{name}{which}{warning}-{work.now:%Y-%m-%d}.{suffix}"
    return Download(filename, _MEDIA_TYPES[suffix], chunks())


def _write(view: View, name: str, file_format: str, mark: bool) -> Iterable[bytes]:
    if name == "workbook":
        return archives.xlsx_chunks(workbook.sheets(view))
    if name in _DATASETS:
        datasets = [_DATASETS[name](view)]
    else:
        has_kits = view.protocol.has_kits
        every = [make(view) for key, make in _DATASETS.items() if key != "kits" or has_kits]
        every += map(allocations, view.further)
        every += trial_archive.evidence(view) if name == "archive" else ()
        datasets = [*(every if name in _ZIPPED else ()), dictionary(every)]
    zipped = suffix_of(name, file_format) == "zip"
    marked = (mark or zipped) and name != "archive"  # which is for programs to read
    files = (file for dataset in datasets for file in _files(dataset, file_format, marked))
    if name == "archive":
        return archives.zip_chunks(chain(trial_archive.documents(view), files))
    return archives.zip_chunks(files) if zipped else next(files)[1]


def _files(dataset: Dataset, file_format: str, mark: bool) -> Iterator[tuple[str, Iterable[bytes]]]:
    filename = f"{dataset.name}.{file_format}"
    match file_format:
        case "csv":
            yield filename, csv_chunks(dataset.header, dataset.rows, mark=mark)
        case "xlsx":
            yield filename, archives.xlsx_chunks([dataset])
        case "dta":
            yield filename, stata.dta_chunks(dataset)
        case "dct":
            yield filename, stata.dct_chunks(dataset)
        case "do":
            yield from stata.do_files(dataset)

"""The archive from which a stranger can re-derive every allocation, with none of our code.

README.md describes it to them. They depend on the names of its files and columns.
"""

from collections.abc import Iterable, Iterator
from importlib.resources import files

from ivrs.actions.allocation.closing import count_allocations, disclosed_seed
from ivrs.actions.setup.commitment import commitment_of
from ivrs.actions.setup.specification import versions
from ivrs.files.datasets import YES_NO, Dataset, Field, as_text
from ivrs.files.exports.trial_archive.events import events
from ivrs.files.exports.trial_archive.prepared import envelopes, lists
from ivrs.files.exports.view import View


def evidence(view: View) -> list[Dataset]:
    """What the archive has beyond the data of `all`."""
    return [_trial(view), events(view), lists(view), envelopes(view)]


def documents(view: View) -> Iterator[tuple[str, Iterable[bytes]]]:
    own = files(__package__)
    yield "README.md", [(own / "README.md").read_bytes()]
    parts = sorted((own / "checker").iterdir(), key=lambda part: part.name)
    yield "check.R", [b"\n".join(part.read_bytes() for part in parts if part.name.endswith(".R"))]
    for version in reversed(versions(view.work, view.actor)):
        view.work.protocol(view.actor.trial, version.number)  # refuses one that has been altered
        yield f"trial-files/version-{version.number}.toml", [(version.text or "").encode()]
    if seed := disclosed_seed(view.work, view.actor):
        yield "seed.txt", [f"{seed.hex()}\n".encode()]


def _trial(view: View) -> Dataset:
    trial, made = view.work.trial(view.actor.trial), commitment_of(view.work, view.actor.trial)
    assert made is not None
    facts = {
        Field("trial", "The trial's identifier"): trial.id,
        Field("name", "Its name"): view.protocol.name,
        Field("commitment", "SHA-256 of the seed's bytes"): made.digest,
        Field("committed_at", "When that was made (UTC)", "time"): made.at,
        Field("late", "It was made after the trial was loaded", "category", YES_NO): made.late,
        Field("closed_at", "When the trial was closed (UTC)", "time"): trial.closed_at,
        Field("allocations", "In all randomisations", "whole"): count_allocations(
            view.work, trial.id
        ),
        Field("exported_at", "When this archive was made (UTC)", "time"): view.work.now,
    }
    return Dataset("trial", list(facts), [list(map(as_text, facts.values()))])

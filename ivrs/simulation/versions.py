"""The trial files that one simulated trial runs under, checked as amendments are."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from hashlib import sha256
from pathlib import Path

from ivrs.errors import Problems, Refusal
from ivrs.protocol import Protocol, parse_protocol
from ivrs.protocol.changes import period_changes, refused_changes
from ivrs.protocol.reading import read_trial_text
from ivrs.simulation.parts import named_part


@dataclass(frozen=True)
class Version:
    origin: str
    label: str
    part: Protocol
    after: int = 0
    """The number of subjects who come before it."""
    period: int = 1
    digest: str = ""
    """The file's SHA-256."""


@contextmanager
def about(origin: object) -> Iterator[None]:
    """Several files are in play, so each fault says which it is in."""
    try:
        yield
    except Refusal as refusal:
        raise Problems(f"{origin}: {line}" for line in str(refusal).splitlines()) from None


def read_versions(
    first: Path, label: str, later: Sequence[tuple[int, Path]], randomisation: str | None
) -> list[Version]:
    versions = [Version(str(first), label, _read(first, randomisation), digest=_digest(first))]
    for after, path in later:
        last, part = versions[-1], _read(path, randomisation)
        with about(path):
            if after <= last.after:
                raise Refusal(
                    f"It cannot take over after {after:,} subjects, since the file before it does "
                    f"after {last.after:,}. Count from the trial's start, and give them in order."
                )
            if part.id != last.part.id:
                raise Refusal(f'It is for the trial "{part.id}". Give a file of "{last.part.id}".')
            if problems := refused_changes(last.part.whole, part.whole):
                raise Problems(problems)
        anew = part.randomisation in period_changes(last.part.whole, part.whole)
        versions.append(
            Version(str(path), path.name, part, after, last.period + anew, _digest(path))
        )
    return versions


def _read(path: Path, randomisation: str | None) -> Protocol:
    with about(path):
        part = named_part(_design_only(path), randomisation)
        if part.is_closed:
            raise Refusal(f"{part.randomisation} is closed. Give a file in which it is open.")
        return part


def _design_only(path: Path) -> Protocol:
    """A design can be tried before the trial has a name. Unless it says, it is taken as blinded,
    if its rules allow that."""
    text, names = read_trial_text(path), {"id": "trial", "name": path.name}
    try:
        return parse_protocol(text, names | {"blinding": "double"})
    except Problems as blinded:
        try:
            return parse_protocol(text, names | {"blinding": "open"})
        except Problems as unblinded:
            raise min(blinded, unblinded, key=lambda each: len(str(each).splitlines())) from None


def _digest(path: Path) -> str:
    return sha256(path.read_bytes()).hexdigest()


def control_of(versions: Sequence[Version], named: str | None) -> str:
    """The arm that is named, or else the first that is required, or else the first that is open."""
    parts = [version.part for version in versions]
    arms = list(dict.fromkeys(arm for part in parts for arm in part.open_arms))
    if named is not None and named not in arms:
        known = ", ".join(f'"{arm}"' for arm in arms)
        raise Refusal(f'"{named}" is not an open arm. Give --control one of {known}.')
    return named or next((a.name for part in parts for a in part.arms if a.required), arms[0])

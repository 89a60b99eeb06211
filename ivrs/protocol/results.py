"""What the person who randomised a subject is told."""

from dataclasses import dataclass
from datetime import datetime


@dataclass(frozen=True)
class Result:
    """In a blinded trial this is all there is: it has no arm to leak."""

    subject_id: int
    subject: str
    number: int
    site: str
    randomised_at: datetime  # in the site's time zone
    kits: tuple[str, ...]  # from the latest dispensing
    in_error: bool


@dataclass(frozen=True)
class OpenResult(Result):
    arm: str

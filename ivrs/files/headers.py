"""Finding the header row, and which of its cells names which column."""

import difflib
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ivrs.files import cells
from ivrs.protocol.answers import fold

_LONGEST_HEADING = 300
_MOST_QUOTED = 8


@dataclass(frozen=True)
class Column:
    """A column that a file must have, or may have if it is `optional`.

    Its cells must be filled unless it is `optional` or `blank`. No message shows a `secret` cell.
    `fallbacks` are vaguer than `synonyms`, and count only if no other heading fits. With `heading`,
    the user has said which column it is, and no other will do. One that is `aside` only helps to
    check the others, so its heading is never at fault. `values` are what its cells hold, where a
    row of them must never be taken for headings, or quoted as such.
    """

    name: str
    parse: cells.Parser | cells.ByColumn = cells.text
    synonyms: tuple[str, ...] = ()
    optional: bool = False
    blank: bool = False
    secret: bool = False
    fallbacks: tuple[str, ...] = ()
    heading: str = ""
    aside: bool = False
    values: tuple[str, ...] = ()


def heading_key(heading: str) -> str:
    """The same for "Kit code", "kit_code" and "kitCode"."""
    return re.sub(r"[\W_]", "", fold(heading[:_LONGEST_HEADING]))


def is_value(cell: str, columns: Sequence[Column]) -> bool:
    """Such as an arm, which may well be called "Treatment"."""
    return any(fold(cell) == fold(each) for column in columns for each in column.values)


@dataclass(frozen=True)
class Header:
    row: int
    headings: list[str]
    places: dict[str, list[int]]

    @property
    def unknown(self) -> list[str]:
        used = {place for places in self.places.values() for place in places}
        return [text for place, text in enumerate(self.headings) if text and place not in used]

    def missing(self, columns: Sequence[Column]) -> list[Column]:
        return [c for c in columns if (c.heading or not c.optional) and c.name not in self.places]

    def note(self, name: str) -> str:
        """What a column's heading has in brackets."""
        return " ".join(re.findall(r"[(\[]([^)\]]*)", self.headings[self.places[name][0]]))

    def problems(self, columns: Sequence[Column], remedy: str = "") -> Iterator[str]:
        """`remedy` says how to name a column's heading, if there is a way."""
        columns = [column for column in columns if not column.aside]
        for column in self.missing(columns):
            yield (
                f'Row {self.row}: there is no "{column.heading or column.name}" column. '
                f"Add it, or rename it.{unused(self.unknown, columns, remedy, column.name)}"
            )
        for name, places in self.places.items():
            if len(places) > 1 and any(column.name == name for column in columns):
                both = " and ".join(f'"{self.headings[place]}"' for place in places[:2])
                yield f'Row {self.row}: {both} could each be the "{name}" column. Remove one.'
        # Ignoring a misspelt column would quietly give every row its default.
        absent = {heading_key(c.name): c.name for c in columns if c.name not in self.places}
        for heading in self.unknown:
            for key in difflib.get_close_matches(heading_key(heading), absent, 1, 0.85):
                yield (
                    f'Row {self.row}: is "{heading}" the "{absent[key]}" column? '
                    "Correct its name, or remove the column."
                )


def unused(headings: Sequence[str], columns: Sequence[Column], remedy: str, name: str) -> str:
    """Nothing is quoted from a row that may be data, with an arm or a PIN in it."""
    if not headings or any(is_value(h, columns) or re.search(r"\d{4}", h) for h in headings):
        return ""
    quoted = ", ".join(f'"{cells.text(each[:40])}"' for each in headings[:_MOST_QUOTED])
    rest = " and more" * (len(headings) > _MOST_QUOTED)
    return f" These headings were not known: {quoted}{rest}. {remedy.format(name=name)}".rstrip()


def match_header(row: int, headings: list[str], columns: Sequence[Column]) -> Header:
    """A column's own name wins over another column's synonym."""
    told = {column.heading: column.name for column in columns if column.heading}
    columns = [column for column in columns if not column.heading]
    exact = {column.name: column.name for column in columns} | told
    loose = {heading_key(word): column.name for column in columns for word in column.synonyms}
    loose |= {heading_key(column.name): column.name for column in columns}
    loose |= {heading_key(heading): name for heading, name in told.items()}
    loose.pop("", None)
    places: dict[str, list[int]] = {}
    for place, heading in enumerate(headings):
        if name := exact.get(heading) or loose.get(heading_key(heading)):
            places.setdefault(name, []).append(place)
    named, used = set(places), {place for found in places.values() for place in found}
    vague = {heading_key(word): column.name for column in columns for word in column.fallbacks}
    for place, heading in enumerate(headings):
        bare = heading_key(re.split(r"[(\[]", heading)[0])  # "Age (years)"
        name = loose.get(bare) or vague.get(bare)
        if name and name not in named and place not in used:
            places.setdefault(name, []).append(place)
    known = [headings[place] for found in places.values() for place in found]
    header = Header(row, headings, places)
    if len(known) == 1 and is_value(known[0], columns):
        others = header.unknown  # "id, Treatment" is a header, and "2, Treatment" is not
        if not others or not all(re.match(r"\D\D|\D$", each) for each in others):
            return Header(row, headings, {})
    return header

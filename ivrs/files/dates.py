"""Dates and times as people write them. Day and month are never told apart by guesswork."""

import re
from calendar import monthrange
from datetime import UTC, date, datetime, time, timedelta

from ivrs.files.cells import BadCell, ByColumn, DateOrder, Evidence, ExcelDate, Parser, is_missing
from ivrs.files.zones import zone_named
from ivrs.protocol.answers import tidy

LOCAL = " local"  # ends a time that is the site's own

_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)|(19\d\d|20\d\d)([01]\d)(\d\d)", re.ASCII)
_YEAR_LAST = re.compile(r"(\d\d?)[-/. ] ?(\d\d?)[-/. ] ?(\d{4})", re.ASCII)
_DAY = r"(?P<day>\d\d?)(st|nd|rd|th)?"
_NAME = r"(?P<month>[a-z]{3,9})"
_IN_WORDS = [
    re.compile(rf"{first}[-/., ]*{second}[-/., ]*(?P<year>\d{{4}})", re.ASCII)
    for first, second in ((_DAY, _NAME), (_NAME, _DAY))
]
_MONTH_ALONE = [
    re.compile(form, re.ASCII)
    for form in (
        r"(?P<month>\d\d?)[-/. ](?P<year>\d{4})",
        r"(?P<year>\d{4})[-/](?P<month>\d\d?)",
        rf"{_NAME}[-/., ]*(?P<year>\d{{4}})",
    )
]
_CLOCK = re.compile(
    r"[ t](\d\d?):(\d\d)(:\d\d(?:\.\d+)?)? ?([ap]m)? ?(z|utc|gmt|[-+]\d\d(?::?\d\d)?)?$", re.ASCII
)
_EXCEL_EPOCH = date(1899, 12, 30)
# The years 2000 to 2099. A smaller number may as well be a year, or a SAS or Stata date.
_EXCEL_SERIALS = range(36526, 73051)
_REMEDY = "Write it as 2035-12-31 or 31 Dec 2035"


def _split(cell: str) -> tuple[str, re.Match[str] | None]:
    written = tidy(cell).lower()
    clock = _CLOCK.search(written)
    return (written[: clock.start()].rstrip(", ") if clock else written), clock


def _orders_shown(evidence: Evidence) -> set[DateOrder]:
    orders: set[DateOrder] = set()
    for cell in set(evidence.cells):
        if found := _YEAR_LAST.fullmatch(_split(cell)[0]):
            first, second = int(found[1]), int(found[2])
            if second <= 12 < first <= 31:
                orders.add("day-first")
            elif first <= 12 < second <= 31:
                orders.add("month-first")
    return orders


def _order_named(note: str) -> DateOrder | None:
    """By a heading such as "Expiry (MM/DD/YYYY)"."""
    if re.search(r"\b(dd?|jj)\W?mm?\W?[ya]{2}", note, re.IGNORECASE):
        return "day-first"
    return "month-first" if re.search(r"\bmm?\W?dd?\W?yy", note, re.IGNORECASE) else None


def _year_month_day(written: str, orders: set[DateOrder]) -> tuple[int, ...]:
    if found := _YEAR_FIRST.fullmatch(written):
        return tuple(int(part) for part in found.groups() if part)
    if found := _YEAR_LAST.fullmatch(written):
        first, second, year = map(int, found.groups())
        if orders == {"day-first"} or first == second or min(first, second) > 12:
            return year, second, first
        if orders == {"month-first"}:
            return year, first, second
        if orders:
            raise BadCell(f"is in a column with both day-first and month-first dates. {_REMEDY}")
        raise BadCell(f"could be day-first or month-first. {_REMEDY}")
    for form in _IN_WORDS:
        if found := form.fullmatch(written):
            for month, name in enumerate(_MONTHS, 1):
                if name.startswith(found["month"]):
                    return int(found["year"]), month, int(found["day"])
    if re.fullmatch(r"[0-9]{5}", written) and int(written) in _EXCEL_SERIALS:
        return (_EXCEL_EPOCH + timedelta(int(written))).timetuple()[:3]
    if re.fullmatch(r"\w+[-/. ]\w+[-/. ]\d\d", written):
        raise BadCell(f"has a two-digit year. {_REMEDY}")
    raise BadCell(f"is not a date. {_REMEDY}")


def _days(evidence: Evidence) -> Parser:
    shown = _orders_shown(evidence)
    told = evidence.date_order or _order_named(evidence.note)
    orders = {told} if told else shown

    def parse(cell: str) -> str:
        if is_missing(cell):
            return ""
        try:
            value = date(*_year_month_day(_split(cell)[0], orders))
        except BadCell:
            raise
        except ValueError:
            order = f", read {next(iter(orders))}" if len(orders) == 1 else ""
            raise BadCell(f"is not a day of the calendar{order}. {_REMEDY}") from None
        if not 1880 <= value.year < 2200:
            raise BadCell(f"is in the year {value.year}. {_REMEDY}")
        # Excel converts the dates that fit its own order, wrongly, and leaves the rest as text.
        if shown and isinstance(cell, ExcelDate) and value.month != value.day <= 12:
            raise BadCell(
                "may have had its day and month swapped by Excel, which left other dates in the "
                f"column as text. Check the column against its source. {_REMEDY}"
            )
        return value.isoformat()

    return parse


def _time(clock: re.Match[str]) -> time:
    hour, minute, seconds, half, zone = clock.groups("")
    if half and int(hour) <= 12:
        hour = str(int(hour) % 12 + (12 if half == "pm" else 0))
    try:
        return time.fromisoformat(f"{hour:0>2}:{minute}{seconds}{'Z' if zone.isalpha() else zone}")
    except ValueError:
        raise BadCell("has no such time of day. Write it as 2035-12-31 14:30") from None


def _expiries(evidence: Evidence) -> Parser:
    """A label that gives only a month is good until that month's last day."""
    read_day = _days(evidence)

    def parse(cell: str) -> str:
        for form in _MONTH_ALONE:
            if found := form.fullmatch(tidy(cell).lower()):
                named = found["month"]
                first = f"{found['year']}-{named}-1" if named.isdigit() else f"1 {found[0]}"
                day = date.fromisoformat(read_day(first))
                return day.replace(day=monthrange(day.year, day.month)[1]).isoformat()
        return read_day(cell)

    return parse


def _moments(evidence: Evidence) -> Parser:
    read_day = _days(evidence)
    clocks = (_split(cell)[1] for cell in evidence.cells)
    zone = zone_named(evidence.note) if any(each and not each[5] for each in clocks) else None

    def parse(cell: str) -> str:
        value, clock = read_day(cell), _split(cell)[1]
        if not value or clock is None:
            return value
        at = datetime.combine(date.fromisoformat(value), _time(clock))
        if at.tzinfo or zone in (None, UTC):
            return at.isoformat()
        return at.isoformat() + LOCAL if zone == "local" else at.replace(tzinfo=zone).isoformat()

    return parse


day = ByColumn(_days)
expiry = ByColumn(_expiries)
# In ISO form, with as much as was given: the date, then the time, then its offset or LOCAL.
moment = ByColumn(_moments)

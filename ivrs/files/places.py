"""Countries, time zones and phone numbers."""

import re
import zoneinfo
from functools import cache

import phonenumbers
import pycountry
from phonenumbers import PhoneNumberFormat, ValidationResult

from ivrs.files.cells import BadCell, check_undamaged, is_missing
from ivrs.protocol.answers import fold, tidy

# Everyday names that ISO 3166 lacks. Kosovo has a code in use but none assigned.
_EVERYDAY = {
    "GB": "UK, Great Britain, Britain, England, Scotland, Wales, Northern Ireland",
    "AE": "UAE",
    "BN": "Brunei",
    "CD": "Democratic Republic of the Congo, DR Congo, DRC",
    "CI": "Ivory Coast",
    "CV": "Cape Verde",
    "IE": "Republic of Ireland, Eire",
    "KR": "Republic of Korea",
    "MO": "Macau",
    "NL": "Holland",
    "PS": "Palestine",
    "RU": "Russia",
    "SZ": "Swaziland",
    "TR": "Turkey",
    "XK": "XK, Kosovo",
}


def _country_key(name: str) -> str:
    return re.sub(r"^the |\W", "", fold(name).replace("&", "and"))


@cache
def _countries() -> dict[str, str]:
    codes = {
        _country_key(name): entry.alpha_2
        for entry in pycountry.countries
        for field in ("alpha_2", "alpha_3", "name", "official_name", "common_name")
        if (name := dict(entry).get(field))
    }
    for code, names in _EVERYDAY.items():
        codes.update(dict.fromkeys(map(_country_key, names.split(", ")), code))
    return codes


def country(cell: str) -> str:
    """The two-letter ISO code, from a name or a code."""
    code = _countries().get(_country_key(cell))
    if code is None or "/" in cell:  # N/A is not Namibia
        raise BadCell("is not a country. Write its English name or its code, such as France or FR")
    return code


@cache
def _zones() -> dict[str, str]:
    return {name.casefold(): name for name in zoneinfo.available_timezones() - {"localtime"}}


def time_zone(cell: str) -> str:
    """An IANA name. EST and its like are refused: they would miss summer time."""
    name = _zones().get(tidy(cell).replace(" ", "_").casefold())
    if name is None or ("/" not in name and name != "UTC"):
        raise BadCell("is not a time zone's name. Write one such as Europe/London, or UTC")
    return name


def _parsed(digits: str, region: str | None) -> str | None:
    try:
        number = phonenumbers.parse(digits, region)
    except phonenumbers.NumberParseException:
        return None
    if phonenumbers.is_possible_number_with_reason(number) != ValidationResult.IS_POSSIBLE:
        return None
    return phonenumbers.format_number(number, PhoneNumberFormat.E164)


def _in_service(number: str) -> bool:
    return phonenumbers.is_valid_number(phonenumbers.parse(number))


def phone(cell: str, countries: frozenset[str] = frozenset()) -> str:
    """E.164. A number in national form is read by `countries`, if they agree on it."""
    if is_missing(cell):
        return ""
    check_undamaged(cell)
    written = tidy(cell).removeprefix("'")
    if not re.fullmatch(r"\(?\+?[-0-9 ()./]+", written) or re.fullmatch(r"\d+\.0", written):
        raise BadCell("is not a phone number. Write one number, such as +44 7700 900123")
    digits = re.sub(r"^00", "+", re.sub(r"\(0\)|[^0-9+]", "", written))
    if digits.startswith("+"):
        if number := _parsed(digits, None):
            return number
        raise BadCell("has too few or too many digits for its country code. Correct it")
    found = {number for region in countries if (number := _parsed(digits, region))}
    # Excel drops a leading +, which can leave what passes for a national number. An arm may be
    # sent to this phone, so a second reading is reason enough to ask.
    abroad = _parsed(f"+{digits}", None)
    if abroad and _in_service(abroad) and not any(map(_in_service, found)):
        found.add(abroad)
    if len(found) == 1 and any(_parsed(digits, region) for region in countries):
        return found.pop()
    raise BadCell(
        "is not clearly a number of one country. "
        "Write it with + and its country code, in a column formatted as Text"
    )

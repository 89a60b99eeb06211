"""Keyed digests of rows, which show a change that was made without the key.

A row that decides something carries a seal, which is checked when the row is used. A seal cannot
show that a row has gone, or has been put back as it once was. So each trial also has a ledger: for
each table, the sum of a keyed number for every row. `ivrs verify` adds them up again.

Stored values depend on these exact forms. A column that holds NULL counts as absent, so a
migration can add one without sealing anything afresh.
"""

from collections.abc import Mapping
from datetime import UTC, date, datetime
from typing import Any

from ivrs.store.allocations import Allocation
from ivrs.store.keys import Keys
from ivrs.store.randomisations import MAIN
from ivrs.store.subjects import Amendment

Values = Mapping[str, Any]

SEAL = "row_seal"
INSTALLATION = ""  # owns the web accounts, which belong to no one trial
MODULUS = 2**256

# The tables in each ledger. A row without a trial_id belongs where the row that it names does.
IN_A_TRIALS_LEDGER = (
    *("trial_versions", "randomisations", "sites", "people", "postings", "unblinded_identities"),
    *("lockouts", "api_keys", "subjects", "allocations", "amendments", "subject_events"),
    *("unblindings", "kits", "kit_events", "dispensings", "envelopes", "list_parts"),
    *("safety_unblindings", "shipments", "screenings"),
)
IN_THE_INSTALLATIONS_LEDGER = ("accounts", "account_locks")
MESSAGES = "outbox_messages"  # only their ids are in the ledger: their bodies vouch for the rest
OWNED_THROUGH = {
    "postings": ("person_id", "people"),
    "lockouts": ("person_id", "people"),
    "dispensings": ("subject_id", "subjects"),
    "kit_events": ("kit_id", "kits"),
}
_AS_THEY_ARE = {str, int, bool, list, dict}


def _plain(values: Values) -> dict[str, Any]:
    """The same from either database. A row's id is not known until it has been stored."""
    plain = {}
    for name, value in values.items():
        if value is None:
            continue
        if type(value) in _AS_THEY_ARE:
            pass
        elif isinstance(value, datetime):
            value = (
                value.astimezone(UTC) if value.tzinfo else value.replace(tzinfo=UTC)
            ).isoformat()
        elif isinstance(value, date):
            value = value.isoformat()
        elif isinstance(value, bytes):
            value = value.hex()
        if name != SEAL and (name != "id" or isinstance(value, str)):
            plain[name] = value
    return plain


def row_seal(keys: Keys, table: str, values: Values) -> str:
    return keys.digest("row", table, _plain(values))[:32]


def is_intact(keys: Keys, table: str, values: Values) -> bool:
    return bool(values[SEAL] == row_seal(keys, table, values))


def ledger_entry(keys: Keys, table: str, values: Values) -> int:
    """Keyed apart from the seal, which can be read: nobody can find rows whose entries cancel."""
    if SEAL in values or table == MESSAGES:
        return int(keys.digest("ledger", table, values.get("id"), values.get(SEAL)), 16)
    return int(keys.digest("ledger", table, _plain(values)), 16)


def posted(ledger: Mapping[str, str], changes: Mapping[str, int]) -> dict[str, str]:
    """The ledger, with each table's change added to its total."""
    totals = {name: int(ledger.get(name, "0"), 16) + change for name, change in changes.items()}
    return {**ledger, **{name: f"{total % MODULUS:x}" for name, total in totals.items()}}


def allocation_seal(keys: Keys, allocation: Allocation) -> str:
    """Its period and its available arms follow from its version, so `verify` works those out."""
    a = allocation
    who = (a.trial_id, a.number, a.identifier, a.site_id, a.person_id, a.randomised_by, a.channel)
    when = (a.randomised_at.isoformat(), a.day.isoformat(), a.version, a.manual)
    further: list[object] = [] if a.randomisation == MAIN else [a.randomisation, a.subject_id]
    further += [a.sibling_id] if a.sibling_id else []
    return keys.digest("subject", who, when, a.answers, a.arm, a.evidence, *further)


def amendment_seal(keys: Keys, amendment: Amendment) -> str:
    a = amendment
    place = (a.trial_id, a.subject_id, a.audit_sequence, a.after_number, a.version)
    what = (a.kind, a.answers, a.levels, a.at.isoformat(), a.by, a.reason)
    further = () if a.randomisation in (MAIN, None) else (a.randomisation,)
    return keys.digest("amendment", place, *what, *further)


def kit_seal(keys: Keys, trial_id: str, code: str, arm: str, block: int) -> str:
    """Of what never changes."""
    return keys.digest("kit", trial_id, code, arm, block)[:32]

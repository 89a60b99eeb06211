"""Promise 4: `verify` finds what was changed behind the gateway's back."""

import pytest
from sqlalchemy import text
from sqlalchemy.exc import DBAPIError

from ivrs.actions.allocation.amend import correct, mark_in_error
from ivrs.actions.oversight.verify import verify
from ivrs.actions.patients.unblind import Addressee, unblind
from ivrs.actions.supply.dispensing import dispense
from tests.actions.shared import manual
from tests.world import both_databases

OTHER_ARM = "CASE arm WHEN 'Placebo' THEN 'Verumab' ELSE 'Placebo' END"
COPY = "trial_id, {}, at, actor, channel, origin, action, target, before, after, reason, mac"
OURS = "trial_id = 'blind'"
SITE_02 = f"(SELECT id FROM sites WHERE {OURS} AND identifier = '02')"
FOURTH = f"(SELECT id FROM subjects WHERE {OURS} AND number = 4)"
TAMPERING = {
    f"UPDATE allocations SET arm = {OTHER_ARM} WHERE number = 2": "Allocation 2",
    f"UPDATE allocations SET arm = {OTHER_ARM} WHERE manual": "Allocation 4",
    "UPDATE subjects SET identifier = '9999' WHERE number = 1": "Allocation 1",
    f"UPDATE subjects SET site_id = {SITE_02} WHERE number = 1": "Allocation 1",
    f"UPDATE allocations SET site_id = {SITE_02} WHERE number = 1": "Allocation 1",
    "UPDATE allocations SET identifier = '9999' WHERE number = 1": "Allocation 1",
    "UPDATE allocations SET available = '[\"Verumab\"]' WHERE number = 1": "other arms",
    "UPDATE arms SET name = 'Other' WHERE number = 1": "arms are not those",
    "UPDATE periods SET first_version = 2": "periods are not those",
    "UPDATE randomisations SET allocated = 2": "count of allocations",
    f"UPDATE lines SET number = '+15005550099' WHERE {OURS}": "phone lines",
    "UPDATE kits SET reserved_for = 'me' WHERE code = 'B02X1'": "Kit B02X1 is not as",
    "UPDATE subjects SET in_error = TRUE WHERE number = 1": "without an amendment",
    "UPDATE subjects SET answers = "
    "(SELECT answers FROM allocations WHERE subject_id = subjects.id)": "without an amendment",
    f"UPDATE kits SET subject_id = NULL WHERE subject_id = {FOURTH}; DELETE FROM dispensings WHERE "
    f"subject_id = {FOURTH}; DELETE FROM allocations WHERE subject_id = {FOURTH}; "
    f"DELETE FROM subjects WHERE id = {FOURTH}; UPDATE trials SET allocated = 3": "removed",
    "DELETE FROM amendments WHERE kind = 'error'": "amendments",
    "UPDATE amendments SET reason = 'None'": "amendment of audit entry",
    "DELETE FROM unblindings": "unblindings",
    "UPDATE unblindings SET recipient = 'Nobody'": "unblinding",
    "UPDATE tallies SET counts = '[9, 9]'": "tally",
    "UPDATE trial_versions SET text = replace(text, '0.8', '0.9')": "trial file",
    f"UPDATE kits SET arm = {OTHER_ARM} WHERE code = 'B02X1'": "Kit B02X1",
    "UPDATE kits SET status = 'New'": "who was given it",
    "DELETE FROM dispensings WHERE occasion = 1": "kits of subject 1001",
    "UPDATE audit_entries SET actor = 'Somebody' WHERE sequence = 5": "entry 5 has been changed",
    "DELETE FROM audit_entries WHERE sequence = 5": "entries 5 to 5 have been removed",
    "DELETE FROM audit_entries WHERE action = 'mark_in_error'; "
    "UPDATE trials SET audit_length = audit_length - 1": "not its recorded head",
    f"INSERT INTO audit_entries SELECT {COPY.format('23')} FROM audit_entries "
    f"WHERE {OURS} AND sequence = 5": "entry 23 has been changed or inserted",
}


@both_databases
def test_verify_finds_each_kind_of_tampering(blind_trial, database):
    for n in range(1, 4):
        blind_trial.randomise(f"100{n}")
    manual(blind_trial, "1004", kit="A01X6")
    blind_trial.do("101", dispense, "1001", "Lost")
    blind_trial.do("201", unblind, "1001", "Rash", Addressee(None, "Dr Else", "else@example.org"))
    blind_trial.do("201", correct, "1002", {"sex": "Male"}, "Slip")
    blind_trial.do("201", mark_in_error, "1003", "Slip")
    for statement in ("UPDATE audit_entries SET reason = 'x'", "DELETE FROM audit_entries"):
        with pytest.raises(DBAPIError, match="append-only"), blind_trial.gateway.write() as work:
            work.session.execute(text(statement))
    unguard = {
        "sqlite": "DROP TRIGGER audit_no_update; DROP TRIGGER audit_no_delete",
        "postgresql": "DROP TRIGGER audit_no_change ON audit_entries",
    }[database]
    for statements, expected in TAMPERING.items():
        with blind_trial.gateway.write(dry_run=True) as work:
            for statement in f"{unguard}; {statements}".split("; "):
                work.session.execute(text(statement))
            found = " ".join(verify(work, "blind").problems)
        assert expected in found and "Placebo" not in found, statements
    assert blind_trial.problems() == []

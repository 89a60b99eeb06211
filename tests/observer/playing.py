"""Playing a blinded trial, and noting after each step what the administrator can see.

The imports are by the first release's names, which still work, so that it can be played too.
"""

from datetime import UTC, date, datetime, timedelta
from random import Random

from ivrs.actions.code_list import KitDetails, add_kits, kit_rows
from ivrs.actions.dispensing import dispense
from ivrs.actions.kit_updates import KitChange, update_kits
from ivrs.actions.people import save_people
from ivrs.actions.randomise import randomise
from ivrs.actions.sites import save_sites
from ivrs.actions.stock import stock_levels
from ivrs.actions.trials import load_trial

from ivrs.errors import Conflict
from ivrs.store.kits import Kit
from tests.world import PEOPLE, SITES, person

ARM_NAMES = ("Verumab", "Placebo")
START = datetime(2031, 1, 6, 0, 30, tzinfo=UTC)  # when every site has the same date
ADMIN, INVESTIGATOR, UNBLINDER = "201", "103", "301"

_FILE = """format = 1
id = "blind"
name = "Blind trial"
phone = "+15005550007"
blinding = "double"
arms = [{{ name = "Verumab", ratio = {ratio} }}, {{ name = "Placebo" }}]
[subject]
pattern = "[0-9]{{4}}"
[method]
kind = "simple"
{more}"""


class Trial:
    """Simple randomisation at `ratio` to 1, so the method itself rules out no assignment.

    Another `secret` gives the same patients other arms.
    """

    def __init__(self, world, ratio, seed, more="", secret=b""):
        self.world, self.ratio, self.chance = world, ratio, Random(seed)
        self.file = _FILE.format(ratio=ratio, more=more)
        self.day, self.steps, self.kits, self.subjects = 0, [], {}, {}
        self._alerts = self._blocks = 0
        world.gateway.clock = lambda: START + timedelta(self.day)
        with world.gateway.write() as work:
            world.protocol = load_trial(
                work, self.file, "", seed=secret + self.chance.randbytes(32)[len(secret) :]
            ).protocol
        world.trial = world.protocol.id
        with world.acting() as (work, actor):
            save_sites(work, actor, SITES)
            save_people(work, actor, [person(number, *rest) for number, rest in PEOPLE.items()])

    def pack(self, kits, days=9000, block=None, batch_by_arm=False, **details):
        """A lot that expires in so many days, in blocks that are balanced. Returns its codes."""
        block, shares = block or 2 * (self.ratio + 1), [0] * self.ratio + [1]
        assert kits % block == 0
        numbers = self.chance.sample(range(10**7, 10**8), kits)
        lot = [
            KitDetails(
                f"K{number}",
                ARM_NAMES[arm := shares[n % len(shares)]],
                self._blocks + 1 + n // block,
                START.date() + timedelta(days),
                batch=f"L{days}" + f"-{arm}" * batch_by_arm,
                **details,
            )
            for n, number in enumerate(numbers)
        ]
        self._blocks += kits // block
        self.world.do(None, add_kits, lot)
        self.note("pack")
        return sorted(kit.code for kit in lot)

    def move(self, codes, site):
        self.world.do(ADMIN, update_kits, codes, KitChange(site=site), "Stock")
        return self.note("move")

    def randomise(self, site="01"):
        subject = str(1001 + len(self.subjects))
        asked = {"site": site, "subject": subject, "answers": {}, "distinct": True}
        if not (refusal := self._refusal(INVESTIGATOR, randomise, **asked)):
            self.subjects[subject] = site
        return self.note("randomise", site=site, subject=subject, count=1, refusal=refusal)

    def ask(self, subject, count=1, visit=None):
        """For a further kit or, as the administrator, for several."""
        by, more = ADMIN if count > 1 else INVESTIGATOR, {"visit": visit} if visit else {}
        refusal = self._refusal(by, dispense, subject, "More", count=count, **more)
        site = self.subjects[subject]
        return self.note("ask", site=site, subject=subject, count=count, refusal=refusal, **more)

    def _refusal(self, by, action, *arguments, **more):
        try:
            self.world.do(by, action, *arguments, **more)
        except Conflict as refused:
            return refused.code or str(refused)
        return ""

    def note(self, act, **details):
        """The step, with the kits' rows that it changed, the Low flags and the new alerts."""
        with self.world.acting(ADMIN) as (work, actor):
            rows = {r.code: _plain(r) for r in work.session.execute(kit_rows(work, actor))}
            low = {each.site.name: each.low for each in stock_levels(work, actor.trial)}
        changed = {code: row for code, row in rows.items() if self.kits.get(code) != row}
        alerts = [body.splitlines()[-1] for *_, body in self.world.outbox("stock")]
        seen = {"kits": changed, "low": low, "alerts": alerts[self._alerts :]}
        self.kits, self._alerts = rows, len(alerts)
        if "site" in details:
            details["site"] = name_of(details["site"])
        self.steps.append({"act": act, "day": self.day, **details, **seen})
        return self.steps[-1]

    def record(self):
        """The observer is given `seen`. The `truth` is only for checking it."""
        kits = self.world.rows(Kit, trial_id=self.world.trial)
        arms = {k.code: k.arm for k in kits} | {s.identifier: s.arm for s in self.world.subjects()}
        return {
            "seen": {"file": self.file, "steps": self.steps},
            "truth": {name: ARM_NAMES.index(arm) for name, arm in arms.items()},
        }


def name_of(site):
    return next(each.name for each in SITES if each.identifier == site)


def _plain(row):
    """Dates and times become days from the start."""
    return {
        name: value.toordinal() - START.toordinal() if isinstance(value, date) else value
        for name, value in row._mapping.items()
    }

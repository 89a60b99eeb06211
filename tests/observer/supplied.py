"""Playing a trial whose sites the worker supplies."""

from ivrs.actions.patients.life import withdraw
from ivrs.actions.supply import shipments
from ivrs.actions.supply.resupply import resupply
from tests.observer.playing import ADMIN, INVESTIGATOR, START, Trial, name_of

RECRUITING = ("01", "02")
VISITS = (28, 56)
LOTS = ((36, 110), (48, 170), (120, 9000))  # so small that most trials reach the third


class SuppliedTrial(Trial):
    def send(self, site, doses=None):
        sent = self.world.do(ADMIN, shipments.send, site, doses)
        self.note("send", doses=doses, orders=[(site, name_of(site), sent.kits)])

    def work(self):
        """The worker looks at every site, and what it orders leaves the depot at once."""
        numbers = resupply(self.world.gateway, self.world.trial)
        made = [self.world.do(ADMIN, shipments.dispatch, number) for number in numbers]
        codes = {each.site.identifier: each.kits for each in made}
        self.note("work", orders=[(s, name_of(s), codes.get(s, [])) for s in RECRUITING])

    def receive(self):
        with self.world.acting(INVESTIGATOR) as (work, actor):
            coming = work.session.scalars(shipments.shipments(actor).filter_by(status="in transit"))
            due = [each for each in coming if (each.due - START.date()).days <= self.day]
            for each in due:
                shipments.receive(work, actor, each.number)
        if due:
            self.note("receive")

    def withdraw(self, subject):
        self.world.do(INVESTIGATOR, withdraw, subject, "Moved away")
        self.note("withdraw", subject=subject)


def supplied(
    world,
    seed,
    ratio,
    *,
    subjects=24,
    lots=((120, 9000),),
    supply="",
    sent=None,
    visits=False,
    leaving=0,
    apart=(3, 9),
    secret=b"",
):
    """Patients come to two sites, some days `apart`. `lots` has each one's size and days to expiry.

    `sent` gives the sites that the administrator stocks first, each with any number of doses.
    With `visits`, a share of the subjects are `leaving`: they withdraw on the day of the first.
    """
    days = VISITS if visits else ()
    more = "".join(f'[[visits]]\nname = "Day {day}"\nday = {day}\nwindow = 7\n' for day in days)
    trial = SuppliedTrial(world, ratio, seed, f"{more}[supply]\n{supply}\n", secret)
    for kits, expiry in lots:
        trial.pack(kits, expiry)
    for site, doses in (sent or {}).items():
        trial.send(site, doses)
    trial.work()
    day, diary = 14, []  # (day, subject, visit), with no subject for a new patient
    for _ in range(subjects):
        diary.append((day := day + trial.chance.randint(*apart), "", ""))
    while diary:
        diary.sort()
        day, subject, visit = diary.pop(0)
        if day > trial.day:
            # The real worker never sleeps, so it would have seen each lot's end coming.
            for trial.day in [end - 5 for _, end in lots if trial.day < end - 5 < day]:
                trial.work()
            trial.day = day
            trial.receive()
            trial.work()
        if not subject:
            step = trial.randomise(trial.chance.choice(RECRUITING))
            diary += [(day + n, step["subject"], f"Day {n}") for n in days if not step["refusal"]]
        elif visit == f"Day {days[0]}" and trial.chance.random() < leaving:
            trial.withdraw(subject)
            diary = [each for each in diary if each[1] != subject]
        else:
            trial.ask(subject, visit=visit)
        trial.work()
    return trial

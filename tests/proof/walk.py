"""Two trials in one installation, played step by step beside the model."""

import copy
import random
import re
from collections import Counter
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime, timedelta

from ivrs.actions.allocation import amend, envelopes
from ivrs.actions.identity.api_keys import create_key
from ivrs.actions.identity.people import set_suspended, unlock
from ivrs.actions.patients import life
from ivrs.actions.setup.sites import find_site
from ivrs.actions.supply.code_list import KitDetails, add_kits
from ivrs.actions.supply.kit_updates import KitChange, update_kits
from ivrs.actions.supply.transfers import transfer
from ivrs.errors import Refusal
from tests.proof import checks, model
from tests.proof.channels import CHANNELS, Request
from tests.proof.model import ADMIN, INVESTIGATORS, OPERATOR, PHARMACIST, PROGRAM, UNBLINDER
from tests.web.visitors import visitor
from tests.world import BLIND, OPEN, SEED, World

START = datetime(2031, 7, 14, 9, 0, tzinfo=UTC)
FILES = {
    "blind": BLIND,
    "colon": OPEN.replace('pattern = "[0-9]{4}"', 'numbering = "per_site"').replace(
        ", ratio = 2 }", ' }, { name = "Fluorouracil" }'
    ),
}
WHY = "Asked for by the site"
PEOPLE_USE = ("phone", "text", "web")

# A round deals each of these once, in a random order, so no kind of step is left to chance.
STEPS = [
    *(("randomise", trial, channel) for trial in FILES for channel in (*PEOPLE_USE, "api")),
    *(("randomise_again", trial, channel) for trial in FILES for channel in (*PEOPLE_USE, "api")),
    *(("dispense", "blind", channel) for channel in (*PEOPLE_USE, "command")),
    *(("unblind", "blind", channel) for channel in (*PEOPLE_USE, "command")),
    *(("ask_again", "blind", channel) for channel in (*PEOPLE_USE, "api")),
    *(("without_proof", "blind", channel) for channel in (*PEOPLE_USE, "api")),
    *(
        (step, trial)
        for trial in FILES
        for step in ("amend", "correct", "mark_in_error", "transfer", "renumber", "issue", "open")
    ),
    *(
        (step, "blind")
        for step in (
            *("stop", "withdraw", "resume", "suspend", "recall", "ship", "take_back_envelopes"),
            *("browse", "wait", "restore"),
        )
    ),
]


class Walk:
    """A step returns whether it did what was asked. `seen` counts those that did, and much else."""

    def __init__(self, world, seed, clock, empty_settings):
        self.random, self.clock, self.empty_settings = random.Random(seed), clock, empty_settings
        self.now, self.seen, self.log = START, Counter(), []
        self.trials = {
            "blind": model.Trial("blind", checks.BLINDED_ARMS, True, SEED),
            "colon": model.Trial(
                "colon", ("Observation", "Levamisole", "Fluorouracil"), False, SEED
            ),
        }
        self.names = iter(self.random.sample(range(1000, 10000), 9000))
        # People remember these, though a restore takes the installation and the model back.
        self.messages, self.kits_told, self.entries = set(), set(), []
        self.protocols = {name: world.set_up(text).protocol for name, text in FILES.items()}
        self.logins = {}
        for world.trial in FILES:
            key = world.do(None, create_key)
            self.logins[world.trial] = key.username, key.password
        self.move_to(world)
        for _ in range(3):
            self.ship(self.trials["blind"])

    def move_to(self, world):
        assert world.network  # made now, so that both trials' views share one application
        self.worlds = {name: copy.copy(world) for name in FILES}
        for name, view in self.worlds.items():
            view.trial, view.protocol, view.login = name, self.protocols[name], self.logins[name]
            [view.foreign_login] = (login for of, login in self.logins.items() if of != name)

    def play(self, rounds):
        for trial in self.trials.values():
            while len(trial.patients) < 3:
                self.step("randomise", trial.id, "api")
        for _ in range(rounds):
            for step in self.random.sample(STEPS, len(STEPS)):
                # A refusal is a step too, but each kind should also get its chance to succeed.
                for _ in range(4):
                    if any(self.step(*step) for _ in range(6)):
                        break
                    self.step("ship", "blind")
                    self.step("randomise", step[1], "api")

    def step(self, name, trial, *arguments, **more):
        self.log.append(f"{name} {trial} {' '.join(arguments)}")
        self.pass_time(minutes=1)
        if done := getattr(self, name)(self.trials[trial], *arguments, **more):
            self.seen[name, trial, *arguments] += 1
        self.seen["steps"] += 1
        self.check()
        assert self.worlds[trial].problems() == [], "Promise 4: verify raises a false alarm"
        return done

    def check(self):
        with self.worlds["blind"].gateway.read() as work:
            for trial in self.trials.values():
                checks.check_records(work, trial)
                self.messages |= checks.check_messages(work, trial, self.messages)

    def pass_time(self, **span):
        self.now += timedelta(**span)
        self.clock.move_to(self.now)

    def chance(self, probability):
        return self.random.random() < probability

    def somebody(self, trial, what, site):
        """Usually somebody who may, and otherwise anybody."""
        people = [*INVESTIGATORS, ADMIN, UNBLINDER, PHARMACIST]
        if self.chance(0.85):
            people = [who for who in people if trial.permits(who, what, site)]
        return self.random.choice(people)

    def patient(self, trial, such_that=lambda patient: patient.treated):
        """Usually one of that kind, and otherwise any."""
        fitting = [each for each in trial.patients if such_that(each)]
        return self.random.choice(fitting if fitting and self.chance(0.75) else trial.patients)

    def newcomer(self, trial, site=None, oldest=95):
        name, site = str(next(self.names)), site or self.random.choice(["01", "02"] * 8 + ["03"])
        sex, age = self.random.choice(["Female", "Male"]), self.random.randint(30, oldest)
        return model.Patient(name if trial.blinded else None, site, sex, age, f"ref-{name}")

    # Requests on a channel.

    def ask(self, trial, channel, request, objection, carry_out, meanwhile=()):
        """`objection()` is why the model would refuse just now. `carry_out(said)` changes it."""
        self.log.append(f"  {request}")
        with closing(CHANNELS[channel](self.worlds[trial.id], request)) as talk:
            said, ready = next(talk)
            self.hear(trial, request, said)
            self.check()  # nothing is drawn before the confirmation
            why = objection() if request.proven else "no proof"
            if not ready:
                assert why, f"A request that was right was refused: {said}"
                self.seen["refused", why] += 1
                return False
            if channel in PEOPLE_USE and meanwhile:
                if self.chance(0.1):
                    self.seen["dropped"] += 1
                    return False
                if self.chance(0.6):
                    name, interruption = min(meanwhile, key=lambda m: self.seen["meanwhile", m[0]])
                    self.log.append(f"  meanwhile, {name}")
                    self.seen["meanwhile", name] += bool(interruption())
                    self.check()
                    why = objection() if request.proven else "no proof"
            said = next(talk)
            if why:
                self.seen["refused", why] += 1
            else:
                with self.worlds[trial.id].gateway.read() as work:
                    said += " " + checks.texts_to(work, trial, request.who, self.messages)
                self.log.append(f"  {said}")
                carry_out(said)
            self.hear(trial, request, said)
            if self.chance(0.6) and (again := next(talk, None)) is not None:
                self.seen["repeated", channel] += 1
                self.hear(trial, request, again)
        return not why

    def hear(self, trial, request, said):
        self.log.append(f"  {said}")
        if request.who == PHARMACIST:  # who is not blinded
            said = re.sub("|".join(checks.BLINDED_ARMS), "", said)
        checks.check_said(trial, request.who, said, self.now)

    def take_kit(self, trial, patient, said):
        codes = set(checks.KIT.findall(said))
        assert len(codes) == 1, f"One kit should have been named: {said}"
        free = trial.free_kits(patient.site, patient.arm, self.now)
        assert codes <= set(free) - self.kits_told, f"Promises 4 and 7: {said}"
        self.kits_told |= codes
        trial.give(patient, *codes)

    def randomise(self, trial, channel, new=None, *, calm=False, twin=False, proven=True):
        new = new or self.newcomer(trial)
        who = PROGRAM if channel == "api" else self.somebody(trial, "randomise", new.site)
        if channel in ("phone", "text") and len(INVESTIGATORS.get(who, ())) == 1:
            [new.site] = INVESTIGATORS[who]  # they are not asked
        request = Request("randomise", who, replace(new), sure=twin, proven=proven)

        def carry_out(said):
            told = re.search(r"[Ss]ubject (\d+) (is )?randomised", said)
            assert told and not trial.named(told[1]), f"No new subject was named: {said}"
            new.name, new.reference = new.name or told[1], new.reference * (who == PROGRAM)
            trial.enrol(new, trial.next_arm(new), self.now)
            if channel in ("phone", "text"):
                trial.owed["randomisation", model.mobile(who)] += 1
            if trial.blinded:
                self.take_kit(trial, new, said)
                trial.owed["pharmacy", model.email(PHARMACIST)] += new.site == "01"
            else:
                assert new.arm in said, f"Promise 4: the arm should be {new.arm}: {said}"
            self.entries.append((trial.id, copy.deepcopy(new), None))

        def objection():
            return trial.objection_to_randomising(who, new, self.now, twin=twin)

        meanwhile = [
            ("amend", lambda: self.amend(trial, oldest=new.age - 1 if self.chance(0.5) else 110)),
            ("suspend", lambda: self.suspend(trial, who)),
            ("race", lambda: self.randomise(trial, "api", replace(new, kits=[]))),
        ]
        done = self.ask(trial, channel, request, objection, carry_out, () if calm else meanwhile)
        self.reinstate(trial)
        return done

    def randomise_again(self, trial, channel):
        """Somebody enters a patient for the second time, or else their twin."""
        first = self.patient(trial, lambda p: self.now - p.at < timedelta(minutes=25))
        if channel == "api" and not trial.blinded:
            first = self.patient(trial, lambda p: p.reference)
        new = self.newcomer(trial, first.site)
        new.sex, new.age, new.reference = first.sex, first.age, first.reference or new.reference
        new.name = first.name if trial.blinded else None
        twin = not trial.blinded and self.chance(0.3)
        done = self.randomise(trial, channel, new, calm=True, twin=twin)
        self.seen["twin"] += done and twin
        return not done

    def without_proof(self, trial, channel):
        self.randomise(trial, channel, calm=True, proven=False)
        for who in [*INVESTIGATORS, ADMIN] * (channel in ("phone", "text")):
            self.worlds[trial.id].do(None, unlock, who)
        return True

    def dispense(self, trial, channel, patient=None, *, calm=False):
        patient = patient or self.patient(trial)
        who = OPERATOR if channel == "command" else self.somebody(trial, "dispense", patient.site)
        sure, lost = self.chance(0.5), self.chance(0.3)
        request = Request("kit", who, replace(patient), sure=sure, lost=lost)

        def objection():
            # A page follows a subject who is renumbered. The other channels hold the old number.
            found = patient if channel == "web" else trial.named(request.patient.name)
            return trial.objection_to_dispensing(who, found, self.now, despite=sure)

        def carry_out(said):
            self.lose_kit(trial, patient, request.reason)
            self.take_kit(trial, patient, said)
            trial.notify("dispensing", patient.site)
            if channel in ("phone", "text"):
                trial.owed["dispensing", model.mobile(who)] += 1
            self.entries.append((trial.id, copy.deepcopy(patient), request.reason))

        meanwhile = [
            (name, lambda name=name: getattr(self, name)(trial, patient))
            for name in ("stop", "transfer", "renumber", "mark_in_error", "recall")
        ]
        return self.ask(trial, channel, request, objection, carry_out, () if calm else meanwhile)

    def lose_kit(self, trial, patient, reason):
        if "lost" in reason and (last := trial.kits[patient.kits[-1]]).status == "Dispensed":
            last.status = "Lost"

    def unblind(self, trial, channel):
        patient = self.patient(trial, lambda p: True)
        who = self.somebody(trial, "unblind", patient.site)

        def carry_out(said):
            assert "Dev Nair" in said and "has arrived" not in said, f"Promise 3: {said}"
            patient.unblinded = True
            trial.owed["unblinding", model.DESIGNATED_MOBILE] += 1
            trial.notify("unblinding_notice", patient.site)

        def objection():
            return None if trial.permits(who, "unblind", patient.site) else "not permitted"

        request = Request("unblind", who, replace(patient))
        done = self.ask(trial, channel, request, objection, carry_out)
        if done and self.chance(0.4):
            self.dispense(trial, self.random.choice([*PEOPLE_USE, "command"]), patient, calm=True)
        return done

    def ask_again(self, trial, channel, patient=None, who=None):
        """For a result, most often of a subject whose kit must not be given."""
        patient = patient or self.patient(
            trial, lambda p: not trial.may_take(p, p.kits[-1], self.now)
        )
        if who is None:
            who = (
                PROGRAM if channel == "api" else self.random.choice([*INVESTIGATORS, "103", ADMIN])
            )
        request = Request("code", who, patient)
        with closing(CHANNELS[channel](self.worlds[trial.id], request)) as talk:
            said, ready = next(talk)
            said += next(talk) if ready else ""
        self.hear(trial, request, said)
        self.seen["withheld"] += "must not be given" in said
        return trial.permits(who, "randomise", patient.site)

    # Changes by an administrator, the site or the operator.

    def attempt(self, trial, who, right, action, *arguments):
        """Calls an action, which must refuse unless the model finds the request `right`."""
        self.log.append(f"  {who} {action.__name__} {arguments}")
        try:
            self.worlds[trial.id].do(who, action, *arguments)
        except Refusal as refusal:
            checks.no_arm_in(str(refusal))
            assert not right, f"A request that was right was refused: {refusal}"
        else:
            assert right, "Promise 6: this should have been refused"
        return right

    def run(self, *arguments):
        ran = self.worlds["blind"].ivrs(*arguments)
        assert ran.exit_code == 0, ran.output
        checks.no_arm_in(ran.output)

    def amend(self, trial, oldest=None):
        trial.probability = self.random.choice(sorted({0.6, 0.8, 0.95} - {trial.probability}))
        trial.oldest = max(oldest or self.random.choice([85, 110]), 75)
        text = FILES[trial.id].replace("max = 110", f"max = {trial.oldest}")
        self.worlds[trial.id].load(text.replace("= 0.8", f"= {trial.probability}"), WHY)
        return True

    def correct(self, trial):
        patient = self.patient(trial)
        who = self.somebody(trial, "manage", patient.site)
        age = self.random.randint(30, 59) if patient.age >= 60 else self.random.randint(60, 75)
        right = trial.permits(who, "manage", patient.site) and not patient.in_error
        if self.attempt(trial, who, right, amend.correct, patient.name, {"age": str(age)}, WHY):
            patient.age = age
        return right

    def mark_in_error(self, trial, patient=None):
        patient = patient or self.patient(trial)
        who = self.somebody(trial, "manage", patient.site)
        right = trial.permits(who, "manage", patient.site) and not patient.in_error
        if self.attempt(trial, who, right, amend.mark_in_error, patient.name, WHY):
            patient.in_error = True
            trial.notify("subject_change", patient.site, pharmacist=True)
        return right

    def change(self, trial, patient, action, *arguments, what="manage", possible=True):
        """A change in the subject's life, by command or by the action."""
        if possible and self.chance(0.3):
            words = ["--site"] * (action is transfer) + [*arguments, "--reason", WHY]
            self.run("subject", action.__name__, trial.id, patient.name, *words)
        else:
            who = self.somebody(trial, what, patient.site)
            right = possible and trial.permits(who, what, patient.site)
            if not self.attempt(trial, who, right, action, patient.name, *arguments, WHY):
                return False
        sites = [patient.site, *arguments * (action is transfer)]
        trial.notify("subject_change", *sites, pharmacist=True)
        return True

    def transfer(self, trial, patient=None):
        patient = patient or self.patient(trial)
        site = self.random.choice([s for s in ("01", "02", "01", "02", "03") if s != patient.site])
        if done := self.change(trial, patient, transfer, site):
            patient.site = site
        return done

    def renumber(self, trial, patient=None):
        patient = patient or self.patient(trial)
        name = self.patient(trial).name if self.chance(0.2) else str(next(self.names))
        if done := self.change(trial, patient, life.renumber, name, possible=not trial.named(name)):
            patient.name = name
        return done

    def stop(self, trial, patient=None):
        patient = patient or self.patient(trial)
        return self.set_status(trial, patient, life.stop, "stopped", patient.status == "active")

    def withdraw(self, trial):
        patient = self.patient(trial)
        possible = patient.status != "withdrawn"
        return self.set_status(trial, patient, life.withdraw, "withdrawn", possible)

    def resume(self, trial):
        patient = self.patient(trial, lambda p: p.status != "active")
        possible = patient.status != "active" and not patient.in_error
        return self.set_status(trial, patient, life.resume, "active", possible)

    def set_status(self, trial, patient, action, status, possible):
        what = "manage" if patient.status == "withdrawn" else "stop"
        if done := self.change(trial, patient, action, what=what, possible=possible):
            patient.status = status
            self.check()
            self.dispense(trial, self.random.choice([*PEOPLE_USE, "command"]), patient, calm=True)
        return done

    def suspend(self, trial, who=None):
        """It lasts until the end of the next randomisation."""
        who = who or self.random.choice(list(INVESTIGATORS))
        if who not in INVESTIGATORS.keys() - trial.suspended:
            return False
        trial.suspended.add(who)
        return self.attempt(trial, ADMIN, True, set_suspended, who, True, WHY)

    def reinstate(self, trial):
        while trial.suspended:
            self.attempt(trial, ADMIN, True, set_suspended, trial.suspended.pop(), False, WHY)

    def wait(self, trial):
        """Long enough for some kits to expire."""
        self.pass_time(hours=self.random.randint(20, 40))
        return True

    def browse(self, trial):
        world, patient = self.worlds[trial.id], self.patient(trial, lambda p: p.unblinded)
        ada = visitor(world, ADMIN)
        for path in ("subjects", f"subjects/{patient.number}", "kits", "audit", "messages"):
            page = ada.get(path)
            assert page.status == 200
            checks.no_arm_in(page.html)
        for table in ("allocations", "kits", "audit"):
            self.run("export", trial.id, table)
        return True

    # Kits and envelopes.

    def ship(self, trial):
        """The kits that expire first, and those at the depot, are in the first block to be used."""
        added = []
        for site, days, block in (
            ("01", 1, 1),
            ("02", 1, 1),
            ("", 900, 1),
            *[("01", 900, 2), ("02", 900, 2)] * 3,
        ):
            for arm in trial.arms:
                code, expiry = f"K{next(self.names)}", self.now.date() + timedelta(days=days)
                trial.kits[code] = model.Kit(arm, site, expiry)
                added.append(KitDetails(code, arm, block, expiry, site))
        return self.attempt(trial, OPERATOR, True, add_kits, added)

    def recall(self, trial, patient=None):
        """A subject's kit, some from the shelves, and perhaps one that is in an envelope."""
        patient = patient or self.patient(trial)
        unused = [code for code, kit in trial.kits.items() if kit.status == "New" and kit.site]
        codes = {patient.kits[-1], *self.random.sample(unused, min(4, len(unused)))}
        codes |= set(list(trial.envelopes.values())[: self.chance(0.5)])
        codes = sorted(code for code in codes if trial.kits[code].status in ("New", "Dispensed"))
        if codes:
            self.attempt(trial, ADMIN, True, update_kits, codes, KitChange("Quarantined"), WHY)
        for code in codes:
            trial.kits[code].status = "Quarantined"
        self.ask_again(trial, self.random.choice(["phone", "web", "api"]), patient)
        for holder in trial.patients:
            if holder.treated and trial.kits[holder.kits[-1]].status == "Quarantined":
                self.ask_again(trial, "phone", holder, ADMIN)
        return True

    def issue(self, trial):
        site = self.random.choice(["01", "02"])
        free = [trial.free_kits(site, arm, self.now) for arm in trial.arms]
        if trial.blinded and min(map(len, free)) < 2:
            return False
        with self.worlds[trial.id].acting() as (work, actor):
            made = envelopes.issue(work, actor, site, 2)
            printed = envelopes.inserts(work, actor, find_site(work, actor, site), made)
        for insert in printed:
            trial.envelopes[site, insert.number] = insert.arm
            if trial.blinded:
                checks.no_arm_in(repr(insert))
                [code] = insert.kits
                kit = trial.kits[code]
                assert code in trial.free_kits(site, kit.arm, self.now), f"Promise 7: {code}"
                trial.envelopes[site, insert.number], kit.reserved = code, True
        return True

    def open(self, trial):
        """A site has opened its next envelope, and the operator enters that."""
        if not trial.envelopes and not self.issue(trial):
            return False
        site, number = min(trial.envelopes)
        inside, new = trial.envelopes.pop((site, number)), self.newcomer(trial, site, oldest=75)
        new.name, new.reference, new.at = new.name or str(next(self.names)), "", self.now
        self.record(trial, new, "--envelope", number)
        trial.enrol(new, trial.kits[inside].arm if trial.blinded else inside, self.now)
        if trial.blinded:
            recalled = trial.kits[inside].status == "Quarantined"
            trial.give(new, inside)
            if recalled:  # which whoever opened the envelope could not know
                trial.kits[inside].status = "Quarantined"
        return True

    def record(self, trial, patient, *how):
        who = "--site", patient.site, "--subject", patient.name, "--reason", WHY
        answers = "consent=yes", f"sex={patient.sex}", f"age={patient.age}"
        at = "--at", f"{patient.at:%Y-%m-%d %H:%M%z}"
        self.run("allocation", "record", trial.id, *who, *at, *how, *answers)

    def take_back_envelopes(self, trial):
        if not trial.envelopes and not self.issue(trial):
            return False
        site, _ = max(trial.envelopes)
        self.run("emergency", "withdraw", trial.id, site, "--reason", WHY, "--yes")
        for key in [key for key in trial.envelopes if key[0] == site]:
            trial.kits[trial.envelopes.pop(key)].reserved = False
        return True

    # Losing the installation.

    def restore(self, _):
        """A backup, some work that is then lost, a restore, and the reconciliation."""
        for trial in self.trials.values():
            self.reinstate(trial)
        settings = self.empty_settings()
        file = settings.ivrs_data_dir.with_suffix(".backup")
        self.run("backup", file)
        backed_up, kept, self.entries = copy.deepcopy(self.trials), set(self.messages), []
        for name, trial in [("randomise", trial) for trial in FILES] * 2 + [("dispense", "blind")]:
            self.step(name, trial, self.random.choice(PEOPLE_USE), calm=True)
        self.step("randomise", "blind", "api")
        lost, entries, references = self.trials, self.entries, self.messages - kept

        empty = World.__new__(World)
        empty.settings = settings
        restored = empty.ivrs("restore", file)
        assert restored.exit_code == 0, restored.output
        self.worlds["blind"].gateway.close()
        self.move_to(World(settings))
        self.trials, self.messages = backed_up, kept
        for trial in self.trials.values():
            trial.recovering = True
        for name in ("randomise", "dispense"):
            self.step(name, "blind", self.random.choice(PEOPLE_USE), calm=True)
        self.seen["unblinded in recovery"] += self.step("unblind", "blind", "phone")

        # Nobody can trace the last of them. Counting the shelves keeps that kit from being used.
        for name, patient, reason in entries[:-1]:
            self.enter_again(self.trials[name], patient, reason)
            self.check()
        for trial in self.trials.values():
            self.reopen(trial, lost[trial.id])
        self.check()
        assert not references & self.messages, "Promise 3: a message's reference is used twice"
        assert self.worlds["colon"].problems() == [], "Promise 4: verify raises a false alarm"
        return True

    def enter_again(self, trial, patient, reason):
        self.seen["entered again"] += 1
        code = patient.kits[-1] if trial.blinded else None
        if reason:
            self.run("kit", "record", trial.id, patient.name, code, "--reason", reason)
            patient = trial.named(patient.name)
            self.lose_kit(trial, patient, reason)
        else:
            given = ("--kit", code) if code else ("--arm", patient.arm)
            self.record(trial, patient, "--number", patient.number, *given)
            patient.kits, patient.reference = [], ""
            trial.enrol(patient, patient.arm, patient.at)
        if code:
            trial.give(patient, code)

    def reopen(self, trial, lost):
        for site in sorted(model.RECRUITING) * trial.blinded:
            unused = [c for c, kit in trial.kits.items() if (kit.site, kit.status) == (site, "New")]
            on_shelf = [code for code in unused if lost.kits[code].holder is None]
            self.run("kit", "count", trial.id, "--site", site, *on_shelf)
            for code in set(unused) - set(on_shelf):
                trial.kits[code].status = "Quarantined"
        self.run("trial", "reopen", trial.id, "--last-number", lost.last_number, "--reason", WHY)
        trial.recovering, trial.last_number = False, lost.last_number

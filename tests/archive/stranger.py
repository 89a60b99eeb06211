"""Somebody who has a trial's archive and R, and nothing else."""

import csv
import hashlib
import io
import os
import random
import shutil
import subprocess
import zipfile

import pytest

from ivrs.actions.allocation.amend import correct, mark_in_error
from ivrs.actions.allocation.closing import close_trial
from ivrs.actions.allocation.manual import record_manual
from tests.world import ANSWERS


def rscript(*arguments, folder=None, locale="C.UTF-8"):
    if shutil.which("Rscript") is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("No Rscript is on PATH.")
    done = subprocess.run(
        ["Rscript", "--vanilla", *map(str, arguments)],
        cwd=folder,
        env=os.environ | {"LC_ALL": locale},
        capture_output=True,
        encoding="utf-8",
        check=False,
    )
    assert done.stderr == "", done.stderr
    return done


class Archive:
    """Exported by the command, and unpacked."""

    def __init__(self, folder):
        self.folder = folder

    @classmethod
    def of(cls, world, parent, *options):
        folder = parent / f"archive {len(list(parent.iterdir()))}"
        file = parent / f"{folder.name}.zip"
        done = world.ivrs("export", world.trial, "archive", "--unblinded", "-o", file, *options)
        assert done.exit_code == 0, done.output
        with zipfile.ZipFile(file) as packed:
            packed.extractall(folder)
        return cls(folder)

    def copy(self, folder):
        return Archive(shutil.copytree(self.folder, folder))

    def text(self, name):
        return (self.folder / name).read_bytes().decode()

    def rows(self, name, **where):
        rows = csv.DictReader(io.StringIO(self.text(name)))
        return [row for row in rows if where.items() <= row.items()]

    def write(self, name, text):
        """Or with None, removes the file. The checksums are made good again."""
        (self.folder / name).unlink(missing_ok=True)
        if text is not None:
            (self.folder / name).write_bytes(text.encode())
        files = (p for p in self.folder.rglob("*") if p.is_file() and p.name != "SHA256SUMS")
        sums = [
            f"{hashlib.sha256(p.read_bytes()).hexdigest()}  {p.relative_to(self.folder)}\n"
            for p in files
        ]
        (self.folder / "SHA256SUMS").write_text("".join(sums))

    def replace(self, name, old, new):
        assert old in self.text(name)
        self.write(name, self.text(name).replace(old, new))

    def edit(self, name, where, **values):
        """Changes the one row that fits or, with no values, removes it."""
        rows, (chosen,) = self.rows(name), self.rows(name, **where)
        assert not values or chosen | values != chosen
        writer = csv.DictWriter(text := io.StringIO(), list(chosen))
        writer.writeheader()
        writer.writerows(r | values if r == chosen else r for r in rows if values or r != chosen)
        self.write(name, text.getvalue())

    def check(self, *arguments, **how):
        return rscript(self.folder / "check.R", *arguments, **how)

    def passes(self, *arguments, **how):
        done = self.check(*arguments, **how)
        assert (done.returncode, done.stdout.splitlines()[-1][:7]) == (0, "PASSED."), done.stdout
        return done.stdout

    def fails(self, *arguments):
        done = self.check(*arguments)
        assert (done.returncode, done.stdout.splitlines()[-1][:7]) == (1, "FAILED."), done.stdout
        return done.stdout


def closed(world):
    world.do(None, close_trial, "Recruitment is complete")
    assert world.problems() == []
    return world


def recruit(world, numbers):
    for n in numbers:
        chance = random.Random(n)
        answers = {"sex": chance.choice(["Female", "Male"]), "age": str(chance.randint(40, 80))}
        world.randomise(str(1000 + n), "103", chance.choice(["01", "02"]), **answers)


def by_hand(world, subject, **given):
    entry = {"site": "01", "answers": ANSWERS, "at": world.gateway.clock(), "reason": "No line"}
    with world.acting() as (work, actor):
        return record_manual(work, actor, subject=subject, **entry | given)


def eventful(world):
    """Thirty drawn allocations, with a manual entry, two corrections and an error among them."""
    recruit(world, range(1, 11))
    by_hand(world, "1900", arm=world.protocol.arm_names[-1])
    world.do(None, correct, "1002", {"age": "19"}, "Misread")
    world.do(None, correct, "1900", {"sex": "Male"}, "Misheard")
    world.do(None, mark_in_error, "1004", "Not a patient")
    recruit(world, range(11, 31))
    return world

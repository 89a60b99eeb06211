"""The simulator's and the live engine's speed, as multiples of smallerize's in the same run.

python -m tests.benchmarks.engine_speed [--release] [--methods] [--memory]

The simulator is timed as a whole `ivrs simulate` process, from start to exit, on every core.
Each round times smallerize and then us, and the median ratio is reported. `--release` does the
same beside release 1199264's simulator, which it takes from git.
"""

import io
import json
import os
import random
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil
import smallerize

from engine import Arm, Design, Factor, Minimisation, Randomiser
from engine.parts import IMBALANCES
from engine.simulation.cores import available_cores

SUBJECTS, REPLICATES = 400, 100_000
RELEASE, BESIDE_RELEASE = "1199264", 200_000
ROOT = Path(__file__).parents[2]
THREE, FOUR = (2, 2, 3), (2, 2, 3, 4)
RANKED = 'rule = "ranked", probabilities = [0.7, 0.15, 0.1, 0.05]'


def factors_of(shape):
    return {f"f{n}": [f"l{level}" for level in range(size)] for n, size in enumerate(shape)}


def seconds_each(shape, start_trial, trials):
    """Per allocation. Making up the subjects is not timed."""
    factors, chance, times = factors_of(shape), random.Random(1), []
    for _ in range(trials):
        subjects = [{k: chance.choice(v) for k, v in factors.items()} for _ in range(SUBJECTS)]
        began = time.perf_counter()
        allocate = start_trial()
        for levels in subjects:
            allocate(levels)
        times.append(time.perf_counter() - began)
    return statistics.median(times) / SUBJECTS


def baseline(shape, trials=25):
    def start():
        factors = [smallerize.Factor(*each) for each in factors_of(shape).items()]
        arms = [smallerize.Arm("A"), smallerize.Arm("B")]
        return smallerize.Minimizer(factors, arms, "range", preferred_p=0.8).assign_participant

    return seconds_each(shape, start, trials)


def live(shape):
    factors = [Factor(*each) for each in factors_of(shape).items()]
    design = Design([Arm("A"), Arm("B")], factors, Minimisation())
    rounds = [
        (baseline(shape, 10), seconds_each(shape, lambda: Randomiser(design).allocate, 10))
        for _ in range(9)
    ]
    theirs, ours = map(statistics.median, zip(*rounds, strict=True))
    ratio = statistics.median(a / b for a, b in rounds)
    print(f"live, {len(shape)} factors: {ours * 1e6:.1f} µs to {theirs * 1e6:.1f} µs, {ratio:.1f}×")


class Simulator:
    def __init__(self, folder, source=ROOT):
        self.source = source
        self.file = folder / "trial.toml"
        # An installed package has its bytecode compiled, whatever this checkout's settings.
        self.environment = os.environ | {
            "PYTHONPYCACHEPREFIX": str(folder / "bytecode"),
            "PYTHONDONTWRITEBYTECODE": "",
        }
        self.seconds(THREE, replicates=10_000)

    def start(self, shape, ratios=(1, 1), method="", replicates=REPLICATES):
        lines = ["format = 1", 'id = "b"', 'name = "B"', 'phone = "+15005550006"']
        lines += ['blinding = "open"', f"method = {{{method}}}"]
        lines += [f'[[arms]]\nname = "A{n}"\nratio = {ratio}' for n, ratio in enumerate(ratios)]
        for name, levels in factors_of(shape).items():
            # A factor with no levels is a number without cuts.
            kind = f'"choice"\nchoices = {json.dumps(levels)}' if levels else '"number"'
            lines += [f'[[questions]]\nname = "{name}"\nask = "?"\ntype = {kind}']
            lines += [f'[[factors]]\nname = "{name}"']
        self.file.write_text("\n".join(lines))
        command = [sys.executable, "-c", "from ivrs.cli import main; main()", "simulate", self.file]
        command += ["--subjects", str(SUBJECTS), "--replicates", str(replicates)]
        return psutil.Popen(command, cwd=self.source, env=self.environment, stdout=subprocess.PIPE)

    def seconds(self, *design, **more):
        began = time.perf_counter()
        process = self.start(*design, **more)
        output, _ = process.communicate()
        if process.returncode or b"Predictability" not in output:
            sys.exit("The simulation failed.")
        return time.perf_counter() - began

    def both_seconds(self, *design, **more):
        """By the clock, and of the processors."""
        before = sum(os.times()[2:4])
        return self.seconds(*design, **more), sum(os.times()[2:4]) - before

    def processor_seconds(self, *design):
        """Steadier than the clock on a busy machine, and harsher, since start-up weighs less."""
        return self.both_seconds(*design)[1]

    def megabytes(self, *design, replicates):
        """The peak of all the processes' resident memory, counting shared pages in each."""
        process, peak = self.start(*design, replicates=replicates), 0
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                peak = max(peak, sum(p.memory_info().rss for p in [process, *process.children()]))
            time.sleep(0.05)
        if process.returncode:
            sys.exit("The simulation failed.")
        return peak / 1e6


def other_methods():
    for imbalance in IMBALANCES:
        yield (2, 1, 1), f'imbalance = "{imbalance}"'
        yield (5, 2, 1, 1), f'imbalance = "{imbalance}", unequal = "expected", {RANKED}'
    yield (5, 2, 1, 1), 'imbalance = "sd", unequal = "divide", rule = "biased_coin"'
    yield (1, 1, 1, 1), 'scope = "site", rule = "random_share", probability = 0.3'
    yield (2, 1, 1), 'kind = "blocks", sizes = [4, 8]'
    yield (2, 1, 1), 'kind = "simple"'


NEWER_METHODS = [
    (FOUR, (1, 1), 'kind = "big_stick", limit = 3, probability = 0.6'),
    (FOUR, (2, 1, 1), 'kind = "big_stick", limit = 3'),
    (FOUR, (1, 1), 'kind = "maximal", limit = 3'),
    (FOUR, (1, 1), 'kind = "block_urn", limit = 3'),
    (FOUR, (1, 1, 1.414214), 'kind = "mass_urn", alpha = 4'),
    (FOUR, (1, 1), 'kind = "urn", alpha = 1, beta = 2'),
    (FOUR, (1, 1), 'imbalance = "variance", overall_weight = 1, stratum_weight = 2'),
    (FOUR, (1, 1), 'kind = "sufficient_balance"'),
    ((2, 3, 0, 0), (1, 1), 'kind = "sufficient_balance"'),
]


def beside_release(simulator, folder):
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, check=True, capture_output=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder / "release", filter="data")
    both = Simulator(folder, folder / "release"), simulator
    for shape in (THREE, FOUR):
        rounds = [
            [each.both_seconds(shape, replicates=BESIDE_RELEASE) for each in both] for _ in range(5)
        ]
        for place, name in enumerate(("by the clock", "of the processors")):
            theirs, ours = (statistics.median(r[side][place] for r in rounds) for side in (0, 1))
            ratio = statistics.median(a[place] / b[place] for a, b in rounds)
            print(f"{len(shape)} factors, {name}: {ours:.2f} s to {theirs:.2f} s, {ratio:.2f}×")


def beside_minimisation(simulator):
    """The newer methods beside minimisation of as many arms; the others beside that of two."""
    designs = [((FOUR, ratios, method), (1, 1)) for ratios, method in other_methods()]
    designs += [(design, tuple(map(int, design[1]))) for design in NEWER_METHODS]
    for design, ratios in designs:
        usual = simulator.processor_seconds(FOUR, ratios)
        slower = simulator.processor_seconds(*design)
        print(f"{slower / usual:.1f} times the processor time of {ratios}:", *design)


def main():
    print(f"{available_cores()} cores, load {os.getloadavg()[0]:.1f}")
    with tempfile.TemporaryDirectory() as folder:
        simulator = Simulator(Path(folder))
        for shape in (THREE, FOUR):
            live(shape)
            rounds = [(baseline(shape), simulator.seconds(shape)) for _ in range(5)]
            seconds = statistics.median(ours for _, ours in rounds)
            ratio = statistics.median(a * SUBJECTS * REPLICATES / b for a, b in rounds)
            print(f"simulator, {len(shape)} factors: {seconds:.2f} s, {ratio:.0f}×")
        if "--release" in sys.argv:
            beside_release(simulator, Path(folder))
        if "--methods" in sys.argv:
            beside_minimisation(simulator)
        sizes = [((FOUR,), 200_000), ((FOUR,), 2_000_000), *((d, 200_000) for d in NEWER_METHODS)]
        for design, replicates in sizes if "--memory" in sys.argv else ():
            peak = simulator.megabytes(*design, replicates=replicates)
            print(f"{peak:.0f} MB at {replicates:,} replicates:", *design)


if __name__ == "__main__":
    main()

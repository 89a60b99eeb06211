"""The simulator's and the live engine's speed, as multiples of smallerize's in the same run.

python -m tests.benchmarks.engine_speed [--methods] [--memory]

The simulator is timed as a whole `ivrs simulate` process, from start to exit, on every core.
Each round times smallerize and then us, and the median ratio is reported.
"""

import json
import os
import random
import statistics
import subprocess
import sys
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
    def __init__(self, folder):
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
            lines += [f'[[questions]]\nname = "{name}"\nask = "?"\ntype = "choice"']
            lines += [f"choices = {json.dumps(levels)}", f'[[factors]]\nname = "{name}"']
        self.file.write_text("\n".join(lines))
        command = [Path(sys.executable).with_name("ivrs"), "simulate", self.file]
        command += ["--subjects", str(SUBJECTS), "--replicates", str(replicates)]
        return psutil.Popen(command, env=self.environment, stdout=subprocess.PIPE)

    def seconds(self, *design, **more):
        began = time.perf_counter()
        process = self.start(*design, **more)
        output, _ = process.communicate()
        if process.returncode or b"Predictability" not in output:
            sys.exit("The simulation failed.")
        return time.perf_counter() - began

    def processor_seconds(self, *design):
        """Steadier than the clock on a busy machine, and harsher, since start-up weighs less."""
        before = sum(os.times()[2:4])
        self.seconds(*design)
        return sum(os.times()[2:4]) - before

    def megabytes(self, replicates):
        """The peak of all the processes' resident memory, counting shared pages in each."""
        process, peak = self.start(FOUR, replicates=replicates), 0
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
        for ratios, method in other_methods() if "--methods" in sys.argv else ():
            usual = simulator.processor_seconds(FOUR)
            slower = simulator.processor_seconds(FOUR, ratios, method)
            print(f"{slower / usual:.1f} times the processor time: {ratios} {method}")
        for replicates in (100_000, 2_000_000) if "--memory" in sys.argv else ():
            print(f"{replicates:,} replicates: {simulator.megabytes(replicates):.0f} MB")


if __name__ == "__main__":
    main()

"""How long each list and report takes in a large trial, against the same page in a small one.

Run it as `python -m tests.benchmarks.web_pages [SUBJECTS]`.
"""

import logging
import statistics
import sys
import tempfile
import time
from pathlib import Path

from ivrs.store import schema
from tests.web.crowd import PAGES, crowd
from tests.web.story import tell
from tests.web.visitors import STATISTICIAN, visitor
from tests.world import World, settings_for

SMALL = 200
REPEATS = 5


def milliseconds(reader, path):
    """Processor time, which with SQLite includes the database's."""
    times = []
    for _ in range(REPEATS):
        start = time.process_time()
        assert reader.get(path).status == 200
        times.append(time.process_time() - start)
    return 1000 * statistics.median(times)


def main(subjects):
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as directory:
        schema.upgrade(settings := settings_for(Path(directory)))
        world = tell(World(settings))
        reader = visitor(world, STATISTICIAN)
        crowd(world, SMALL)
        small = {path: milliseconds(reader, path) for path in PAGES}
        crowd(world, subjects - SMALL)
        print(f"{'Page':30}{SMALL:>10,}{subjects:>10,}     Ratio")
        for path in PAGES:
            large = milliseconds(reader, path)
            print(f"{path:30}{small[path]:7.0f} ms{large:7.0f} ms{large / small[path]:10.1f}")
        world.gateway.close()


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 20_000)

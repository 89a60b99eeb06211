"""Freezes a database and a backup of the newest revision: python -m tests.operations.freeze

Run it once when a revision is added. The files of a released revision must never change.
"""

import gzip
import json
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

from ivrs.operations.backups import back_up
from ivrs.store import schema
from tests.operations.story import tell
from tests.world import World, settings_for

FROZEN = Path(__file__).parent / "frozen"


def main():
    FROZEN.mkdir(exist_ok=True)
    stem = FROZEN / schema.HEAD
    with tempfile.TemporaryDirectory() as directory:
        schema.upgrade(settings := settings_for(Path(directory)))
        world = tell(World(settings))
        with closing(sqlite3.connect(world.gateway.database.file)) as database:
            dump = "\n".join(database.iterdump()).encode()
        stem.with_suffix(".sql.gz").write_bytes(gzip.compress(dump))
        stem.with_suffix(".backup").unlink(missing_ok=True)
        back_up(settings, stem.with_suffix(".backup"))
        arms = {subject.identifier: subject.arm for subject in world.subjects()}
        stem.with_suffix(".json").write_text(json.dumps(arms) + "\n")
        world.gateway.close()
    print(f"Wrote {stem}.sql.gz, .backup and .json")


if __name__ == "__main__":
    main()

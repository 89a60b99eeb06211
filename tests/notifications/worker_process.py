"""The worker process that `Rig.worker` starts."""

import json
import logging
import sys
from datetime import timedelta
from pathlib import Path

from notifications import claims, dispatcher, worker
from notifications.config import Providers
from tests.notifications.rig import Rig

database_url, providers, redis_url, folder, timings = json.loads(sys.argv[1])
logging.basicConfig(level=logging.INFO)
dispatcher.SWEEP_SECONDS = timings.get("sweep", dispatcher.SWEEP_SECONDS)
if "lease" in timings:
    claims.LEASE = timedelta(seconds=timings["lease"])
    dispatcher.RENEW_SECONDS = 0

rig = Rig(database_url, Providers(**providers))
chores = [Path(folder, "absent").read_text, Path(folder, "chore done").touch]
worker.run(rig.transact, rig.cipher, rig.providers, redis_url, chores)

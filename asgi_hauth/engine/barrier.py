"""The writer's side of freshness: waiting until no worker can answer from before a commit."""

import asyncio
import contextlib
import logging
from itertools import chain, repeat

from ..core import clock
from ..errors import Unavailable
from ..postgres.workers import Register

logger = logging.getLogger("asgi_hauth.lease")

CLOCK_RATE_MARGIN = 1.01  # the worker's clock may run slower than ours
# Healthy workers answer within a few round trips, which is less than a timer can measure.
_PAUSES = (*[0] * 12, 0.001, 0.001, 0.002, 0.002, 0.005, 0.005, 0.01)
_LONGEST_PAUSE = 0.02
_LEAST_PATIENCE = 0.1


async def wait_for_workers(register: Register) -> None:
    """Returns once each worker has either caught up or stopped trusting its cache."""
    barrier, waiting = await register.raise_barrier()
    started = clock.now()
    pauses = chain(_PAUSES, repeat(_LONGEST_PAUSE))
    while waiting:
        await asyncio.sleep(next(pauses))
        longest = max(worker.lease for worker in waiting) * CLOCK_RATE_MARGIN
        # If the database has gone, the leases run out all the same.
        with contextlib.suppress(Unavailable):
            behind = await register.behind(barrier, max(started + longest - clock.now(), _LEAST_PATIENCE))
            waiting = [worker for worker in waiting if worker.id in behind]
        waited = clock.now() - started
        silent = [worker for worker in waiting if waited > worker.lease * CLOCK_RATE_MARGIN]
        waiting = [worker for worker in waiting if worker not in silent]
        if silent:
            count = len(silent)
            logger.warning("%d worker(s) did not acknowledge a change; their leases have run out.", count)
            # So that the next write need not wait.
            await register.remove_if_silent(silent, _LEAST_PATIENCE)

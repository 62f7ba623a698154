"""Getting the locks that DDL needs, without holding up the application.

A request for a lock stalls every write that queues behind it. So each attempt waits only briefly, and is
followed by a pause many times as long.
"""

import asyncio
import logging
from collections.abc import Collection
from functools import partial
from itertools import count

import asyncpg

from ...core import clock
from ...errors import Unavailable
from ..drivers.asyncpg import Connection, Database, Work
from ..quoting import quote_texts
from ..statements import Statements, named_queries

logger = logging.getLogger("asgi_hauth.install")

# In turn. The longest outlasts a busy table's usual transactions, and is below the usual deadlock_timeout,
# so that in a deadlock we back off before the application is chosen.
WAIT_SECONDS = (0.05, 0.05, 0.05, 0.1, 0.05, 0.05, 0.15, 0.05, 0.05, 0.4)
PAUSE_PER_WAIT = 10
QUIET_ATTEMPTS = 3


class _Blocked(Exception):
    """An attempt did not get a lock in time. It is no error of the driver's, which is retried at once."""


async def alter(
    database: Database, sql: Statements, tables: Collection[str], work: Work[None], timeout: float
) -> None:
    """Does work that may lock these tables, our own and those with our triggers, in one transaction."""

    async def attempt(connection: Connection, wait: float, past_vacuum: bool) -> None:
        await connection.execute(sql["queue_for_installation"] + sql["lock_installation"])
        try:
            if past_vacuum:
                await connection.execute(sql["displace_autovacuum"].format(tables=contested))
            await connection.execute(sql["limit_lock_wait"], str(round(wait * 1000)))
            await work(connection)
        except (asyncpg.LockNotAvailableError, asyncpg.DeadlockDetectedError):
            raise _Blocked from None

    contested = sql["contested_tables"].format(names=quote_texts(tables))
    until = clock.now() + timeout
    for number in count():
        wait = WAIT_SECONDS[number % len(WAIT_SECONDS)]
        try:
            # Not at first: an install that changes nothing should leave autovacuum alone.
            this = partial(attempt, wait=wait, past_vacuum=number > 0)
            return await database.transact(this, timeout=max(until - clock.now(), wait))
        except _Blocked:
            pause = wait * PAUSE_PER_WAIT
        if clock.now() + 2 * pause >= until:
            raise Unavailable(
                f"Nothing was changed, since the tables stayed locked{await _holders(database, contested)}. "
                "End those transactions, and try again."
            )
        if number == QUIET_ATTEMPTS:
            logger.warning("Waiting for tables that are locked%s.", await _holders(database, contested))
        await asyncio.sleep(pause)


async def _holders(database: Database, contested: str) -> str:
    rows = await database.fetch(named_queries()["lock_holders"].format(tables=contested))
    return "".join(f"; {table} by process {pids}" for table, pids in rows).replace(";", ":", 1)

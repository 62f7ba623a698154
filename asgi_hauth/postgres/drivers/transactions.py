"""Work that is done whole or not at all: in a transaction of its own, or inside the caller's."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import asyncpg

from .failures import FAILURES

if TYPE_CHECKING:
    Connection: TypeAlias = asyncpg.Connection[Any] | asyncpg.pool.PoolConnectionProxy[Any]
    Pool: TypeAlias = asyncpg.Pool[Any]
else:
    Connection, Pool = asyncpg.Connection, asyncpg.Pool

T = TypeVar("T")
Work: TypeAlias = Callable[[Connection], Awaitable[T]]

UNDO_SECONDS = 0.5

# Below the usual deadlock_timeout, so that in a deadlock we back off before the application is chosen.
_SHORT_WAITS = "SET LOCAL lock_timeout = '400ms'"
_BEGIN_WRITE = f"BEGIN ISOLATION LEVEL READ COMMITTED; {_SHORT_WAITS}"
_JOIN = "SAVEPOINT hauth; SELECT set_config('hauth.lock_timeout', current_setting('lock_timeout'), true)"
_LEAVE = "SELECT set_config('lock_timeout', current_setting('hauth.lock_timeout'), true); RELEASE hauth"
_GIVE_WAY_SECONDS = 0.02  # for whoever waited for our locks to take them


async def read_snapshot(connection: Connection, work: Work[T]) -> T:
    return await _transaction(
        connection, work, "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY", pooled=True
    )


async def write_alone(connection: Connection, work: Work[T], pooled: bool) -> T:
    while True:  # until the deadline
        with contextlib.suppress(asyncpg.DeadlockDetectedError, asyncpg.LockNotAvailableError):
            return await _transaction(connection, work, _BEGIN_WRITE, pooled)
        await asyncio.sleep(_GIVE_WAY_SECONDS)


async def write_within(connection: Connection, work: Work[T]) -> T:
    with contextlib.suppress(asyncpg.LockNotAvailableError):
        return await savepoint(connection, work, f"{_JOIN}; {_SHORT_WAITS}")
    # Only once: a deadlock over the caller's own locks has to be found, and reported to them.
    await asyncio.sleep(_GIVE_WAY_SECONDS)
    return await savepoint(connection, work)


async def _transaction(connection: Connection, work: Work[T], begin: str, pooled: bool) -> T:
    try:
        await connection.execute(begin)
        result = await work(connection)
    except BaseException as error:
        # Out of time, a pooled connection is left to `abandon`, which keeps nobody waiting.
        if not (pooled and isinstance(error, asyncio.CancelledError)):
            await _undo(connection, "ROLLBACK")
        raise
    await connection.execute("COMMIT")
    return result


async def savepoint(connection: Connection, work: Work[T], begin: str = _JOIN) -> T:
    await connection.execute(begin)
    try:
        result = await work(connection)
    except BaseException:
        await _undo(connection, "ROLLBACK TO hauth; RELEASE hauth")
        raise
    await connection.execute(_LEAVE)
    return result


async def _undo(connection: Connection, undo: str) -> None:
    try:
        async with asyncio.timeout(UNDO_SECONDS):
            await connection.execute(undo)
    except BaseException as error:
        # Half a write must never be left for the caller to commit.
        with contextlib.suppress(asyncpg.InterfaceError):
            connection.terminate()
        if not isinstance(error, FAILURES):
            raise

"""Pooled connections, and work on them with a deadline that holds even on a dead network."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Callable, Coroutine
from typing import Any, TypeAlias, TypeVar, cast

import asyncpg

from ...errors import ConfigurationError, Unavailable, shown
from ..statements import named_queries
from .adapter import Adapter, within_deadline
from .codecs import StandardCodecs
from .connecting import open_connection, open_first_connection
from .dsn import UnusableDsn, read_dsn
from .failures import CLOSED, FAILURES, INSTALL_HINT, explained
from .transactions import Connection, Pool, Work, read_snapshot, write_alone, write_within

__all__ = [
    "FAILURES",
    "INSTALL_HINT",
    "Connection",
    "Database",
    "Source",
    "Work",
    "connect",
    "is_open",
    "pool_from",
]

T = TypeVar("T")
Source: TypeAlias = str | Pool | Callable[[], Pool | None]

POOL_SIZE = 10
SPARE_SECONDS = 1.0
CLEAN_UP_SECONDS = 1.0


async def _keep_session(connection: object) -> None:
    """We set nothing on a session, so asyncpg's reset would only cost a round trip."""


class Database:
    """One event loop's access to PostgreSQL, through our own pool or the application's."""

    def __init__(self, source: Source, timeout: float) -> None:
        self._source = source
        self.timeout = timeout
        self.owns_pool = isinstance(source, str)
        self._own: Pool | None = None
        self._opening = asyncio.Lock()
        self._closed = False
        # One of our own connections, kept at hand: a trip through the pool costs as much as a query.
        self._spare: tuple[Pool, Connection] | None = None
        self._spare_timer: asyncio.TimerHandle | None = None
        self._acquiring = 0
        self._tasks: set[asyncio.Task[Any]] = set()

    def spawn(self, coroutine: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """Runs in the background, until done or closed."""
        task = asyncio.create_task(coroutine)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    async def acquire(self) -> tuple[Pool, Connection]:
        if self._spare:
            pool, connection = self._spare
            self._spare = None
            if is_open(connection):
                return pool, connection
            self.spawn(self._return(pool, connection))
        self._acquiring += 1
        try:
            pool = self._own or await self._pool()
            connection = await (pool.acquire() if self.owns_pool else self._borrow(pool))
        finally:
            self._acquiring -= 1
        if self.owns_pool and pool.is_closing():
            # Before asyncpg 0.32, closing a pool misses a connection that is being opened.
            connection.terminate()
            raise Unavailable(CLOSED)
        return pool, connection

    def give_back(self, pool: Pool, connection: Connection) -> None:
        """Does not wait: the application's pool resets the session, which can hang."""
        may_keep = self.owns_pool and not self._closed
        if not may_keep or self._spare or self._acquiring:
            self.spawn(self._return(pool, connection))
            return
        self._spare = pool, connection
        if self._spare_timer is None:
            self._spare_timer = asyncio.get_running_loop().call_later(SPARE_SECONDS, self._return_spare)

    def abandon(self, pool: Pool, connection: Connection) -> None:
        """Gives back a connection that may be mid-query or dead, without waiting for it."""
        self.spawn(self._return(pool, connection, roll_back=True))

    async def run(self, work: Work[T], on: Connection | None = None, timeout: float | None = None) -> T:
        """Does the work on the caller's connection, or on one from the pool."""
        try:
            async with asyncio.timeout(timeout or self.timeout):
                if on is not None:
                    return await work(_with_standard_codecs(on))
                pool, connection = await self.acquire()
                try:
                    result = await work(connection if self.owns_pool else _with_standard_codecs(connection))
                except BaseException:
                    self.abandon(pool, connection)
                    raise
                self.give_back(pool, connection)
                return result
        except FAILURES as error:
            if on is not None and isinstance(error, asyncpg.TransactionRollbackError):
                # The caller's retry loop has to recognise it.
                if isinstance(on, Adapter):
                    own = on.own_error(error)
                    raise own from own.__cause__
                raise
            raise explained(error) from error

    async def fetch(self, sql: str, *args: object) -> list[Any]:
        return await self.run(lambda connection: connection.fetch(sql, *args))

    async def snapshot(self, work: Work[T], timeout: float | None = None) -> T:
        """Reads, in several statements, one state of the database."""
        return await self.run(lambda connection: read_snapshot(connection, work), timeout=timeout)

    async def transact(self, work: Work[T], on: Connection | None = None, timeout: float | None = None) -> T:
        """Does all of the work or none, inside the caller's transaction if there is one."""
        work = within_deadline(work, on, timeout or self.timeout)
        if on is not None and on.is_in_transaction():
            return await self.run(lambda joined: write_within(joined, work), on, timeout)
        return await self.run(lambda alone: write_alone(alone, work, pooled=on is None), on, timeout)

    async def close(self, wait: bool = True) -> None:
        self._closed = True
        self._return_spare()
        if self._tasks:
            await asyncio.wait(self._tasks, timeout=CLEAN_UP_SECONDS)
        for task in self._tasks:
            task.cancel()
        # A cancelled lookup starts one more task, which hands its connection back.
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(2 * CLEAN_UP_SECONDS):
                while self._tasks:
                    await asyncio.wait(self._tasks)
        if pool := self._own:
            self._own = None
            try:
                if wait or pool.get_idle_size() == pool.get_size():
                    with contextlib.suppress(*FAILURES):
                        async with asyncio.timeout(CLEAN_UP_SECONDS):
                            await pool.close()
            finally:
                pool.terminate()

    def _return_spare(self) -> None:
        if self._spare_timer:
            self._spare_timer.cancel()
        if self._spare:
            self.spawn(self._return(*self._spare))
        self._spare = self._spare_timer = None

    async def _pool(self) -> Pool:
        if isinstance(self._source, str):
            async with self._opening:
                if self._own is None and not self._closed:
                    opened = await _open_pool(self._source)
                    if self._closed:
                        opened.terminate()
                    else:
                        self._own = opened
            if self._own is None:
                raise Unavailable(CLOSED)
            return self._own
        return pool_from(self._source)

    async def _borrow(self, pool: Pool) -> Connection:
        """In a task of its own: cancelled in a `setup` or `init` hook, asyncpg waits for the network."""

        async def acquire() -> Connection:
            return await pool.acquire()

        def too_late(task: asyncio.Task[Connection]) -> None:
            if not task.cancelled() and task.exception() is None:
                self.give_back(pool, task.result())

        task = self.spawn(acquire())
        try:
            await asyncio.wait([task])
        except asyncio.CancelledError:
            task.cancel()
            task.add_done_callback(too_late)
            # A second cancel makes asyncpg drop that connection, which frees its place in the pool.
            asyncio.get_running_loop().call_later(CLEAN_UP_SECONDS, task.cancel)
            raise
        if task.cancelled():
            raise Unavailable(CLOSED)
        return task.result()

    async def _return(self, pool: Pool, connection: Connection, roll_back: bool = False) -> None:
        try:
            async with asyncio.timeout(CLEAN_UP_SECONDS):
                if roll_back:
                    # Waits for a cancelled query to stop, so that no backend is left queueing for a lock.
                    await connection.execute("ROLLBACK")
        except (*FAILURES, asyncio.CancelledError):
            with contextlib.suppress(asyncpg.InterfaceError):  # the pool took it back when it broke
                connection.terminate()
        with contextlib.suppress(*FAILURES):
            await pool.release(connection, timeout=CLEAN_UP_SECONDS)  # type: ignore[arg-type]


def pool_from(source: Pool | Callable[[], Pool | None]) -> Pool:
    """The application's pool."""
    if isinstance(source, asyncpg.Pool):
        return source
    try:
        pool = source()
    except Exception as error:
        raise Unavailable(f"The callable given as database= has no pool yet: {error!r}") from error
    if pool is None:
        raise Unavailable("The callable given as database= has no pool yet: it returned None.")
    if not isinstance(pool, asyncpg.Pool):
        raise ConfigurationError(f"The database= callable must return an asyncpg pool, not {shown(pool)}.")
    return pool


def is_open(connection: Connection) -> bool:
    try:
        return not connection.is_closed()
    except asyncpg.InterfaceError:  # its pool has taken it back
        return False


def _with_standard_codecs(connection: Connection) -> Connection:
    return connection if isinstance(connection, Adapter) else cast("Connection", StandardCodecs(connection))


async def _open_pool(text: str) -> Pool:
    dsn = read_dsn(text)
    probe = await open_first_connection(dsn, "hauth")
    try:
        # A pooler reports a made-up process id, and may not keep prepared statements.
        direct = await probe.fetchval(named_queries()["backend_pid"]) == probe.get_server_pid()
        await probe.close()
    finally:
        probe.terminate()

    async def one_more(*_: object, **__: object) -> asyncpg.Connection[Any]:
        try:
            return await open_connection(dsn, statement_cache_size=200 if direct else 0)
        except UnusableDsn as error:  # it worked before, so it may again
            raise Unavailable(str(error)) from None

    return await asyncpg.create_pool(min_size=0, max_size=POOL_SIZE, reset=_keep_session, connect=one_more)


async def connect(dsn: str, name: str) -> asyncpg.Connection[Any]:
    return await open_connection(read_dsn(dsn), name, statement_cache_size=0)

"""Connections and transactions, each with a deadline that holds even on a dead network."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Coroutine
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, cast

import asyncpg

from ...errors import ConfigurationError, HAuthError, NotInstalled, Unavailable, shown
from ..statements import named_queries
from .codecs import StandardCodecs
from .connecting import open_connection, open_first_connection
from .dsn import UnusableDsn, read_dsn

if TYPE_CHECKING:
    Connection: TypeAlias = asyncpg.Connection[Any] | asyncpg.pool.PoolConnectionProxy[Any]
    Pool: TypeAlias = asyncpg.Pool[Any]
else:
    Connection, Pool = asyncpg.Connection, asyncpg.Pool

T = TypeVar("T")
Source: TypeAlias = str | Pool | Callable[[], Pool | None]
Work: TypeAlias = Callable[[Connection], Awaitable[T]]

POOL_SIZE = 10
SPARE_SECONDS = 1.0
CLEAN_UP_SECONDS = 1.0
UNDO_SECONDS = 0.5
INSTALL_HINT = "Run `hauth install`, or `await authorizer.install()`."
TIMED_OUT = "The database did not answer in time. Try again, or raise timeout=."
CLOSED = "The authorizer was closed while this call was running. Call again."

# Below the usual deadlock_timeout, so that in a deadlock we back off before the application is chosen.
_SHORT_WAITS = "SET LOCAL lock_timeout = '400ms'"
_BEGIN_WRITE = f"BEGIN ISOLATION LEVEL READ COMMITTED; {_SHORT_WAITS}"
_JOIN = "SAVEPOINT hauth; SELECT set_config('hauth.lock_timeout', current_setting('lock_timeout'), true)"
_LEAVE = "SELECT set_config('lock_timeout', current_setting('hauth.lock_timeout'), true); RELEASE hauth"
_GIVE_WAY_SECONDS = 0.02  # for whoever waited for our locks to take them

FAILURES = (asyncpg.PostgresError, asyncpg.InterfaceError, asyncpg.InternalClientError, OSError)
_MISSING = (
    asyncpg.InvalidSchemaNameError,
    asyncpg.UndefinedColumnError,
    asyncpg.UndefinedFunctionError,
    asyncpg.UndefinedTableError,
)


def explained(error: Exception) -> HAuthError:
    """A driver's failure as one of our errors."""
    if isinstance(error, _MISSING):
        return NotInstalled(f"The database does not match the model: {error}. {INSTALL_HINT}")
    if isinstance(error, asyncpg.InsufficientPrivilegeError):
        return ConfigurationError(f"The database role lacks a privilege: {error}. Grant it that privilege.")
    if isinstance(error, asyncpg.ClientConfigurationError):
        return UnusableDsn(str(error))
    if getattr(error, "sqlstate", None) == "HA001":  # raised by our own SQL, in words for the user
        return ConfigurationError(str(error))
    if isinstance(error, TimeoutError):
        return Unavailable(TIMED_OUT)
    return Unavailable(f"The database failed: {type(error).__name__}: {error}")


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
                raise  # the caller's retry loop has to recognise it
            raise explained(error) from error

    async def fetch(self, sql: str, *args: object) -> list[Any]:
        return await self.run(lambda connection: connection.fetch(sql, *args))

    async def snapshot(self, work: Work[T], timeout: float | None = None) -> T:
        """Reads, in several statements, one state of the database."""
        begin = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"
        return await self.run(lambda on: _transaction(on, work, begin, pooled=True), timeout=timeout)

    async def transact(self, work: Work[T], on: Connection | None = None, timeout: float | None = None) -> T:
        """Does all of the work or none, inside the caller's transaction if there is one."""

        async def joined(connection: Connection) -> T:
            with contextlib.suppress(asyncpg.LockNotAvailableError):
                return await _savepoint(connection, work, f"{_JOIN}; {_SHORT_WAITS}")
            # Only once: a deadlock over the caller's own locks has to be found, and reported to them.
            await asyncio.sleep(_GIVE_WAY_SECONDS)
            return await _savepoint(connection, work, _JOIN)

        async def alone(connection: Connection) -> T:
            while True:  # until the deadline
                with contextlib.suppress(asyncpg.DeadlockDetectedError, asyncpg.LockNotAvailableError):
                    return await _transaction(connection, work, _BEGIN_WRITE, pooled=on is None)
                await asyncio.sleep(_GIVE_WAY_SECONDS)

        return await self.run(joined if on is not None and on.is_in_transaction() else alone, on, timeout)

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
        if isinstance(self._source, asyncpg.Pool):
            return self._source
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
        try:
            pool = self._source()
        except Exception as error:
            raise Unavailable(f"The callable given as database= has no pool yet: {error!r}") from error
        if pool is None:
            raise Unavailable("The callable given as database= has no pool yet: it returned None.")
        if not isinstance(pool, asyncpg.Pool):
            raise ConfigurationError(
                f"The database= callable must return an asyncpg pool, not {shown(pool)}."
            )
        return pool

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


def is_open(connection: Connection) -> bool:
    try:
        return not connection.is_closed()
    except asyncpg.InterfaceError:  # its pool has taken it back
        return False


def _with_standard_codecs(connection: Connection) -> Connection:
    return cast("Connection", StandardCodecs(connection))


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


async def _savepoint(connection: Connection, work: Work[T], begin: str) -> T:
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

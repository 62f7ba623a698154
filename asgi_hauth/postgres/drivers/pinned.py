"""All of an authorizer's reads and writes on one open transaction, for tests."""

import asyncio
import contextlib
import os
import threading
from collections.abc import AsyncIterator
from typing import Any, TypeVar

import asyncpg

from ...errors import ConfigurationError, InvalidInput, Unavailable
from ...model import Model
from .adapter import within_deadline
from .asyncpg import Connection, Database, Work, is_open
from .failures import TIMED_OUT
from .joined import Joined, is_instance
from .joining import is_async, join, join_blocking
from .transactions import savepoint

T = TypeVar("T")

_TURN_SECONDS = 0.001
_NO_TRANSACTION = (
    "using() needs an open transaction, or what we write would stay in the database. Begin one before the "
    "block, and end it after. To let a session commit, bind it to a connection that has begun."
)


class Pin:
    """A test's connection, lent to one call at a time, on any thread."""

    def __init__(self, connection: Any, model: Model) -> None:
        self._ended = self._is_writing = False
        self._process = os.getpid()
        self.is_async = is_async(connection)
        # The one loop on which an async connection works.
        self.loop: asyncio.AbstractEventLoop | None = None
        self._model = model
        self._turn = threading.Lock()
        self._borrower: asyncio.AbstractEventLoop | None = None
        self._given = (
            connection() if is_instance(connection, "sqlalchemy", "async_scoped_session") else connection
        )
        self._joined: Joined | None = None
        if not self.is_async:
            self._joined = join_blocking(connection, model, flush=False)
            _require_transaction(self._joined)
        elif isinstance(connection, asyncpg.Connection):
            self.loop = connection._loop  # type: ignore[attr-defined]
        else:
            with contextlib.suppress(RuntimeError):
                self.loop = asyncio.get_running_loop()

    def end(self, patience: float) -> None:
        """Lets a running call finish, since the rest of a write would land after the test's rollback."""
        self._ended = True
        if os.getpid() != self._process:
            return
        with contextlib.suppress(RuntimeError):
            if self._borrower is asyncio.get_running_loop():
                patience = 0  # it cannot go on while we wait
        if self._turn.acquire(timeout=patience):
            self._turn.release()
        elif self._is_writing and self._joined:
            with contextlib.suppress(asyncpg.InterfaceError):
                self._joined.connection.terminate()

    @contextlib.asynccontextmanager
    async def borrowed(self, timeout: float, writes: bool) -> AsyncIterator[Connection]:
        if os.getpid() != self._process:
            raise ConfigurationError(
                "The connection given to using() belongs to the parent process. Fork outside the block."
            )
        if self.is_async:
            self.loop = self.loop or asyncio.get_running_loop()
            if self.loop is not asyncio.get_running_loop():
                raise ConfigurationError(
                    "The connection given to using() belongs to another event loop. With TestClient, give "
                    "it a sync connection; with an async one, use an async client and ASGITransport."
                )
        try:
            async with asyncio.timeout(timeout):
                # No lock of asyncio's works across loops.
                while not self._turn.acquire(blocking=False):
                    await asyncio.sleep(_TURN_SECONDS)
        except TimeoutError:
            raise Unavailable(TIMED_OUT) from None
        try:
            self._borrower, self._is_writing = asyncio.get_running_loop(), writes
            if not (self._joined or self._ended):
                self._joined = await join(self._given, self._model, flush=False)
            if self._ended or not self._joined:
                raise Unavailable("The block of using() ended while this call was running.")
            _require_transaction(self._joined)
            yield self._joined.connection
        finally:
            self._turn.release()


class PinnedDatabase(Database):
    """Opens no connection. All work is in savepoints, so that a failure spares the test's transaction."""

    def __init__(self, pin: Pin, timeout: float) -> None:
        super().__init__(lambda: None, timeout)
        self._pin = pin

    async def run(self, work: Work[T], on: Connection | None = None, timeout: float | None = None) -> T:
        return await self._in_savepoint(work, timeout or self.timeout, writes=False)

    async def snapshot(self, work: Work[T], timeout: float | None = None) -> T:
        return await self.run(work, timeout=timeout)

    async def transact(self, work: Work[T], on: Connection | None = None, timeout: float | None = None) -> T:
        return await self._in_savepoint(work, timeout or self.timeout, writes=True)

    async def _in_savepoint(self, work: Work[T], timeout: float, writes: bool) -> T:
        async with self._pin.borrowed(timeout, writes) as connection:
            work = within_deadline(work, connection, timeout)
            return await super().run(lambda joined: savepoint(joined, work), connection, timeout)


def _require_transaction(joined: Joined) -> None:
    if not (joined.is_held() and is_open(joined.connection) and joined.connection.is_in_transaction()):
        raise InvalidInput(_NO_TRANSACTION)

"""Another driver's connection in the shape of asyncpg's, which all of our queries are written for."""

import asyncio
import contextlib
import os
import socket
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeAlias, TypeVar, cast

import asyncpg

from ...core import clock
from ...errors import InvalidInput
from .text_values import Row, written
from .transactions import Connection, Work

T = TypeVar("T")
Parameters: TypeAlias = list[str | None]

STOP_SECONDS = 0.5
_GRACE_SECONDS = 0.05  # a statement that is about to end is better not cancelled
# libpq's transaction statuses.
_IDLE, _FAILED = 0, 3


class Adapter(ABC):
    """Stands for a connection of a driver built on libpq. It never commits the caller's transaction."""

    def __init__(self, connection: Any) -> None:
        self._connection = connection
        # Makes of the driver's error what the caller's own statements would have raised.
        self.wrap_error: Callable[[Exception], Exception] = lambda error: error
        if self.is_closed():
            raise InvalidInput("That connection is closed. Pass an open one.")
        if connection.info.transaction_status == _FAILED:
            raise InvalidInput("That connection's transaction has failed. Roll it back first.")

    @abstractmethod
    def _send(self, query: str, parameters: Parameters) -> asyncio.Future[list[Row]]:
        """Starts the statement. Its parameters stand in it as $1, $2 and so on."""

    def _cancel(self) -> None:  # noqa: B027
        """Asks the server to stop the statement, if the driver safely can. It may block."""

    async def work_until(self, work: Work[T], deadline: float) -> T:
        """Inside a transaction. A driver that cannot cancel has the server keep the deadline."""
        return await work(cast("Connection", self))

    @abstractmethod
    def _is_drivers(self, error: Exception) -> bool: ...

    def is_closed(self) -> bool:
        return bool(self._connection.closed)

    def is_in_transaction(self) -> bool:
        """Without autocommit, the driver begins one with the next statement."""
        if self.is_closed():
            return False
        return not self._connection.autocommit or self._connection.info.transaction_status != _IDLE

    async def fetch(self, query: str, *args: object) -> list[Row]:
        parameters = [written(value) for value in args]
        if any("\x00" in text for text in parameters if text):
            raise InvalidInput("PostgreSQL cannot hold a NUL character. Leave it out.")
        statement = self._send(query, parameters)
        statement.add_done_callback(_mark_as_seen)
        try:
            return await asyncio.shield(statement)
        except asyncio.CancelledError:
            await self._stop(statement)
            raise
        except UnicodeEncodeError:
            raise InvalidInput("That connection cannot carry this text. Use client_encoding=UTF8.") from None
        except Exception as error:
            if self._is_drivers(error):
                raise _as_asyncpgs(error) from error
            raise

    async def fetchrow(self, query: str, *args: object) -> Row | None:
        return next(iter(await self.fetch(query, *args)), None)

    async def fetchval(self, query: str, *args: object) -> Any:
        return next(iter(await self.fetchrow(query, *args) or ()), None)

    async def execute(self, query: str, *args: object) -> None:
        await self.fetch(query, *args)

    def own_error(self, error: Exception) -> Exception:
        """Undoes the translation of an error that `fetch` raised."""
        return self.wrap_error(error.__cause__) if isinstance(error.__cause__, Exception) else error

    def terminate(self) -> None:
        """By the socket: closing would wait for a statement in flight, or free what it is using."""
        with (
            contextlib.suppress(Exception),
            socket.socket(fileno=os.dup(self._connection.fileno())) as stream,
        ):
            stream.shutdown(socket.SHUT_RDWR)

    async def reload_schema_state(self) -> None:  # noqa: B027
        """We prepare no statement here, so none can be out of date."""

    def add_log_listener(self, listener: object) -> None:  # noqa: B027
        """The server's warnings go to the connection's own handlers instead."""

    remove_log_listener = add_log_listener

    async def _stop(self, statement: asyncio.Future[list[Row]]) -> None:
        """The caller gets the connection back idle, or else broken: never with our statement running."""
        pending: set[asyncio.Future[Any]] = {statement}
        try:
            _, pending = await asyncio.wait(pending, timeout=_GRACE_SECONDS)
            if pending:
                # The request is awaited too, or it might hit the caller's next statement.
                request = in_thread(self._cancel)
                request.add_done_callback(_mark_as_seen)
                pending.add(request)
                _, pending = await asyncio.wait(pending, timeout=STOP_SECONDS)
        finally:
            if pending:
                self.terminate()
        await asyncio.wait([statement], timeout=STOP_SECONDS)


def within_deadline(work: Work[T], connection: Connection | None, timeout: float) -> Work[T]:
    if not isinstance(connection, Adapter):
        return work
    adapter, deadline = connection, clock.now() + timeout
    return lambda _: adapter.work_until(work, deadline)


def in_thread(work: Callable[[], T]) -> asyncio.Future[T]:
    """Not in an executor, whose threads may all be waiting for us, and which takes no work during exit."""
    future: Future[T] = Future()
    future.set_running_or_notify_cancel()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name="hauth statement", daemon=True).start()
    return asyncio.wrap_future(future)


def _mark_as_seen(future: asyncio.Future[Any]) -> None:
    if not future.cancelled():
        future.exception()


def _as_asyncpgs(error: Any) -> Exception:
    if not error.diag.sqlstate:
        return asyncpg.InterfaceError(str(error).strip())
    fields = {"C": error.diag.sqlstate, "M": error.diag.message_primary}
    fields |= {"D": error.diag.message_detail, "H": error.diag.message_hint}
    return asyncpg.PostgresError.new({code: text for code, text in fields.items() if text})

"""Joining a transaction on psycopg 2."""

import asyncio
import math
from typing import TypeVar

import psycopg2
from psycopg2 import extensions

from ...core import clock
from ..quoting import with_literals
from ..statements import named_queries
from .adapter import Adapter, Parameters, in_thread
from .text_values import READERS, ResultColumn, Row, read_rows
from .transactions import Work

T = TypeVar("T")

_LATE_SECONDS = 0.02  # so that our own timer goes off first, and the error is the usual one
_AS_TEXT = extensions.new_type(tuple(READERS), "HAUTH_TEXT", lambda text, cursor: text)


class Psycopg2(Adapter):
    """This driver cannot bind on the server. We quote the values, so `%` and its adapters play no part."""

    _deadline: float | None = None
    _callers_limit = math.inf

    def is_in_transaction(self) -> bool:
        """Inside `with connection:`, the driver begins one with the next statement, even in autocommit."""
        if super().is_in_transaction():
            return True
        if self.is_closed():
            return False
        try:
            # Only its refusal to enter twice tells us of that block. While idle, this sends nothing.
            with self._connection:
                return False
        except psycopg2.ProgrammingError:
            return True

    async def work_until(self, work: Work[T], deadline: float) -> T:
        """Its `cancel` holds the interpreter's lock, and on a dead network would freeze the process."""
        [(setting, seconds)] = await self.fetch(named_queries()["statement_timeout"])
        self._deadline, self._callers_limit = deadline, seconds or math.inf
        try:
            result = await super().work_until(work, deadline)
        finally:
            self._deadline = None
        # After a failure, the rollback puts it back.
        await self.execute(named_queries()["set_statement_timeout"], setting)
        return result

    def _send(self, query: str, parameters: Parameters) -> asyncio.Future[list[Row]]:
        query = with_literals(query, parameters)
        if self._deadline is not None:
            seconds = min(max(self._deadline - clock.now(), 0) + _LATE_SECONDS, self._callers_limit)
            query = f"SET LOCAL statement_timeout = {math.ceil(seconds * 1000)}; {query}"
        return in_thread(lambda: self._run(query))

    def _run(self, query: str) -> list[Row]:
        with self._connection.cursor(cursor_factory=extensions.cursor) as cursor:
            extensions.register_type(_AS_TEXT, cursor)
            cursor.execute(query)
            if cursor.description is None:
                return []
            columns = [ResultColumn(column.name, column.type_code) for column in cursor.description]
            return read_rows(columns, cursor.fetchall())

    def _is_drivers(self, error: Exception) -> bool:
        return isinstance(error, psycopg2.Error)

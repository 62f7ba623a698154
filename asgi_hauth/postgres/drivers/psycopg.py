"""Joining a transaction on psycopg 3, sync or async."""

import asyncio
from typing import Any

import psycopg
from psycopg.pq import PipelineStatus
from psycopg.rows import tuple_row
from psycopg.types.string import StrDumperUnknown

from ...errors import InvalidInput
from .adapter import STOP_SECONDS, Adapter, Parameters, in_thread
from .text_values import ResultColumn, Row, read_rows


class Psycopg(Adapter):
    """Uses raw cursors of its own, in which `%` means nothing, and reads results before any loader does."""

    def __init__(self, connection: psycopg.Connection[Any] | psycopg.AsyncConnection[Any]) -> None:
        super().__init__(connection)
        if connection.pgconn.pipeline_status != PipelineStatus.OFF:
            raise InvalidInput("That connection is in pipeline mode. Make the call outside pipeline().")

    def _send(self, query: str, parameters: Parameters) -> asyncio.Future[list[Row]]:
        if isinstance(self._connection, psycopg.AsyncConnection):
            return asyncio.ensure_future(self._run_async(query, parameters))
        return in_thread(lambda: self._run(query, parameters))

    def _run(self, query: str, parameters: Parameters) -> list[Row]:
        with psycopg.RawCursor(self._connection, row_factory=tuple_row) as cursor:
            cursor.adapters.register_dumper(str, StrDumperUnknown)
            cursor.execute(self._encoded(query), parameters or None, prepare=False)
            return self._rows(cursor.pgresult)

    async def _run_async(self, query: str, parameters: Parameters) -> list[Row]:
        async with psycopg.AsyncRawCursor(self._connection, row_factory=tuple_row) as cursor:
            cursor.adapters.register_dumper(str, StrDumperUnknown)
            await cursor.execute(self._encoded(query), parameters or None, prepare=False)
            return self._rows(cursor.pgresult)

    def _encoded(self, query: str) -> bytes:
        return query.encode(self._connection.info.encoding)

    def _rows(self, result: Any) -> list[Row]:
        encoding, positions = self._connection.info.encoding, range(result.nfields)

        def text(row: int, position: int) -> str | None:
            value = result.get_value(row, position)
            return None if value is None else str(value, encoding)

        columns = [ResultColumn(str(result.fname(at), encoding), result.ftype(at)) for at in positions]
        return read_rows(columns, ([text(row, at) for at in positions] for row in range(result.ntuples)))

    def _cancel(self) -> None:
        # Not `cancel`, which can hold the interpreter's lock while it waits for a dead network.
        if isinstance(self._connection, psycopg.AsyncConnection):
            asyncio.run(self._connection.cancel_safe(timeout=STOP_SECONDS))
        else:
            self._connection.cancel_safe(timeout=STOP_SECONDS)

    def _is_drivers(self, error: Exception) -> bool:
        return isinstance(error, psycopg.Error)

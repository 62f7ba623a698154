"""Our queries on the application's connections, whatever codecs and record class it gave them."""

import re
from functools import lru_cache
from typing import Any

import asyncpg

from ..quoting import as_text

# Quoted names and text are matched only to be passed over.
_ARRAY_PARAMETER = re.compile(r"""--.*|"[^"]*"|'[^']*'|\$(\d+)::(?!text\[)(\w+)\[\]""")


class StandardCodecs:
    """Stands for a connection, and reads and writes values as a new one would.

    asyncpg builds every array but `text[]` and `oid[]` from the connection's own codec for its items.
    So a query casts each array parameter (`$1::bigint[]`), which is then sent as text, and returns no
    other arrays than those two.
    """

    def __init__(self, connection: Any) -> None:
        self._connection = connection

    def __getattr__(self, name: str) -> Any:
        return getattr(self._connection, name)

    async def fetch(self, query: str, *args: object) -> list[Any]:
        if self._connection.is_closed():
            raise asyncpg.InterfaceError("connection is closed")
        query, arrays = _with_text_arrays(query)
        values = [as_text(value) if number in arrays else value for number, value in enumerate(args, 1)]
        # What asyncpg uses for its own queries. Its public calls offer no way round a codec.
        rows: list[Any] = await self._connection._execute(
            query, values, 0, None, ignore_custom_codec=True, record_class=asyncpg.Record
        )
        return rows

    async def fetchrow(self, query: str, *args: object) -> Any:
        return next(iter(await self.fetch(query, *args)), None)

    async def fetchval(self, query: str, *args: object) -> Any:
        return next(iter(await self.fetchrow(query, *args) or ()), None)

    async def execute(self, query: str, *args: object) -> None:
        await (self.fetch(query, *args) if args else self._connection.execute(query))


@lru_cache(maxsize=500)
def _with_text_arrays(query: str) -> tuple[str, frozenset[int]]:
    """The query with its array parameters cast from text, and their numbers."""
    numbers = set()

    def through_text(match: re.Match[str]) -> str:
        number, item_type = match.groups()
        if number is None:
            return match.group()
        numbers.add(int(number))
        return f"${number}::text[]::{item_type}[]"

    return _ARRAY_PARAMETER.sub(through_text, query), frozenset(numbers)

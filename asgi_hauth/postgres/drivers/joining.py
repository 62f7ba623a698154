"""Joining the caller's transaction, whichever driver holds it."""

import asyncpg

from ...errors import InvalidInput, shown
from .asyncpg import Connection, is_open


async def driver_connection(connection: object) -> Connection:
    """The asyncpg connection behind what was passed as `connection=`."""
    if isinstance(connection, asyncpg.Connection):
        if not is_open(connection):
            raise InvalidInput("connection= is closed, or has gone back to its pool. Pass an open one.")
        return connection
    if any(base.__module__.startswith("sqlalchemy.") for base in type(connection).__mro__):
        from .sqlalchemy import joined_connection

        return await joined_connection(connection)
    raise InvalidInput(
        "connection= takes an asyncpg connection, or SQLAlchemy's AsyncSession or AsyncConnection, "
        f"not {shown(connection)}."
    )

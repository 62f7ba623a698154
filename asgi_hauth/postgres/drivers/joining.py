"""Joining the caller's transaction, whichever library holds it."""

import asyncpg

from ...errors import InvalidInput
from ...model import Model
from .joined import Joined, adapted, is_instance

_KINDS = (
    "In an awaited call, connection= takes a connection of asyncpg, psycopg's AsyncConnection, or "
    "SQLAlchemy's AsyncSession or AsyncConnection. On authz.blocking it takes a connection of psycopg, "
    "SQLAlchemy's Session or Connection, or django.db.connection."
)


def is_async(connection: object) -> bool:
    """Raises for what is no connection at all."""
    if isinstance(connection, asyncpg.Connection) or is_instance(connection, "psycopg", "AsyncConnection"):
        return True
    if is_instance(connection, "sqlalchemy", "AsyncSession", "async_scoped_session", "AsyncConnection"):
        return True
    if _is_sqlalchemys(connection) or _is_djangos(connection):
        return False
    if is_instance(connection, "psycopg", "Connection") or is_instance(connection, "psycopg2", "connection"):
        return False
    # By type alone: an engine's or a pool's text may hold a password.
    raise InvalidInput(f"{type(connection)} is no connection that we can use. {_KINDS}")


async def join(connection: object, model: Model, flush: bool = True) -> Joined:
    """For an awaited call. `flush` sends a session's pending rows, since a grant needs its object's."""
    if isinstance(connection, Joined):
        return connection
    if not is_async(connection):
        raise InvalidInput(
            f"{type(connection).__name__} is a sync connection. Pass it to the same call on authz.blocking, "
            "as in authz.blocking.grant(..., connection=...), on a thread that runs no event loop."
        )
    if is_instance(connection, "sqlalchemy", "AsyncSession", "async_scoped_session", "AsyncConnection"):
        from .sqlalchemy import join_async

        return await join_async(connection, model, flush)
    return Joined(adapted(connection))


def join_blocking(connection: object, model: Model, flush: bool = True) -> Joined:
    """On the caller's own thread, to which scoped sessions and Django's connections belong."""
    if is_async(connection):
        raise InvalidInput(
            f"{type(connection).__name__} is an async connection. Pass it to the awaited call, "
            "as in `await authz.grant(..., connection=...)`, on its own event loop."
        )
    if _is_sqlalchemys(connection):
        from .sqlalchemy import join_sync

        return join_sync(connection, model, flush)
    if _is_djangos(connection):
        from .django import join_django

        return join_django(connection)
    return Joined(adapted(connection))


def _is_sqlalchemys(connection: object) -> bool:
    return is_instance(connection, "sqlalchemy", "Session", "scoped_session", "Connection")


def _is_djangos(connection: object) -> bool:
    return is_instance(connection, "django", "ConnectionProxy", "BaseDatabaseWrapper")

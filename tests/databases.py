"""Fresh databases on a real PostgreSQL, owned by a role that is no superuser."""

import asyncio
import contextlib
import uuid
from urllib.parse import urlsplit

import asyncpg


def dsn_for(server_dsn, database, user=None, password=None):
    parts = urlsplit(server_dsn)
    place = parts.netloc if user is None else f"{user}:{password}@{parts.netloc.rpartition('@')[2]}"
    return f"{parts.scheme}://{place}/{database}?{parts.query}".removesuffix("?")


@contextlib.asynccontextmanager
async def connected(dsn):
    connection = await asyncpg.connect(dsn)
    try:
        yield connection
    finally:
        connection.terminate()


@contextlib.asynccontextmanager
async def fresh_database(server_dsn):
    name = f"hauth_test_{uuid.uuid4().hex[:12]}"
    async with connected(server_dsn) as server:
        await server.execute(f"CREATE ROLE {name} LOGIN PASSWORD '{name}'")
        await server.execute(f"CREATE DATABASE {name} OWNER {name}")
        try:
            yield dsn_for(server_dsn, name, name, name)
        finally:
            await server.execute(f"DROP DATABASE {name} WITH (FORCE)")
            await server.execute(f"DROP ROLE {name}")


async def blocked(task, holder):
    """Waits until the task is stuck on a lock that this connection holds."""
    waiting = (
        "SELECT count(*) FROM pg_locks WHERE NOT granted AND pg_backend_pid() = ANY (pg_blocking_pids(pid))"
    )
    while not await holder.fetchval(waiting):
        assert not task.done(), f"it did not wait: {task!r}"
        await asyncio.sleep(0.005)

"""`install` and `uninstall` get their locks, and let the application write meanwhile."""

import asyncio

import pytest

from asgi_hauth import Authorizer, Unavailable
from asgi_hauth.authorizer import calls
from asgi_hauth.demo.postgres import EmbeddedPostgres

from ..company import MODEL, TABLES
from ..databases import connected
from ..engine.waiting import logged, promptly, until

# Throttled, to stand in for a table that takes hours.
SLOW_VACUUM = """
ALTER TABLE warehouses SET (autovacuum_vacuum_cost_delay = 100, autovacuum_vacuum_cost_limit = 1);
INSERT INTO warehouses SELECT n, repeat('x', 900) FROM generate_series(10, 10000) n"""
VACUUMING = "SELECT count(*) FROM pg_stat_progress_vacuum WHERE relid = 'warehouses'::regclass"
QUEUED = """SELECT count(*) FROM pg_locks WHERE NOT granted AND relation = 'warehouses'::regclass
            AND mode IN ('ShareRowExclusiveLock', 'AccessExclusiveLock')"""


async def test_autovacuum_gives_way():
    with EmbeddedPostgres(fsync="off", autovacuum_naptime="1") as server:
        async with connected(server.dsn()) as db, Authorizer(MODEL, server.dsn(), timeout=10) as authz:
            await db.execute(TABLES + SLOW_VACUUM)
            for call in authz.install, authz.uninstall:
                await until(lambda: db.fetchval(VACUUMING))
                async with promptly():
                    await call()


@pytest.mark.parametrize("call", ["install", "uninstall"])
async def test_writes_seldom_queue_while_a_long_transaction_is_waited_for(call, authz, db, other_db, caplog):
    await db.execute("ALTER TABLE warehouses DISABLE TRIGGER USER")
    samples = []

    async def has_warned():
        samples.append(await other_db.fetchval(QUEUED))
        return logged(caplog, f"warehouses by process {db.get_server_pid()}")

    async with db.transaction():
        await db.execute("UPDATE warehouses SET name = 'Busy'")
        waiting = asyncio.create_task(getattr(authz, call)())
        await until(has_warned)
    assert sum(samples) < len(samples) / 2
    async with promptly():
        await waiting


async def test_install_that_runs_out_of_time_changes_nothing(db, authorizers, monkeypatch):
    monkeypatch.setattr(calls, "INSTALL_SECONDS", 1.0)
    await db.execute(TABLES)
    async with db.transaction():
        await db.execute("UPDATE warehouses SET name = 'Busy'")
        with pytest.raises(Unavailable):
            await authorizers().install()
    assert await db.fetchval("SELECT to_regnamespace('hauth')") is None

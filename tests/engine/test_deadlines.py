"""When the answer cannot be known, calls end, allow nothing and leave nothing behind."""

import asyncio

import pytest

from asgi_hauth import Unavailable
from asgi_hauth.postgres.drivers import transactions

from .waiting import KEEPER, LONG_LEASE, RECEIVES, SHORT_LEASE, backends, logged, promptly, until, warm
from .web import GUARDED

TIMEOUT = 1
BLOCKED = (
    "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'"
)


async def assert_all_unavailable(authorizer):
    async with promptly():
        outcomes = await asyncio.gather(
            *(authorizer.check(f"user-{n}", "view", "warehouse:2") for n in range(20)),
            authorizer.check_many("ann", [("view", "warehouse:2")]),
            authorizer.objects("ann", "view", "warehouse"),
            authorizer.users("view", "warehouse:1"),
            authorizer.explain(*RECEIVES),
            authorizer.grants(),
            authorizer.revoke("bob", "full-access", "root"),
            authorizer.sync(),
            return_exceptions=True,
        )
    assert {type(outcome) for outcome in outcomes} == {Unavailable}


@pytest.mark.parametrize("used", [False, True], ids=["before first use", "in use"])
async def test_every_call_ends_on_a_black_hole_and_works_again_after(used, authorizers, proxy):
    authorizer = authorizers(database=proxy.dsn, timeout=TIMEOUT, lease=SHORT_LEASE)
    if used:
        await warm(authorizer)
    proxy.black_hole()
    await assert_all_unavailable(authorizer)
    proxy.heal()
    await warm(authorizer)


async def test_pool_with_a_setup_hook_cannot_hang_a_call_or_lose_its_place(authorizers, pools, proxy):
    pool = await pools(proxy.dsn, setup=lambda connection: connection.execute("SET work_mem = '8MB'"))
    authorizer = authorizers(database=pool, timeout=TIMEOUT)
    await until(lambda: authorizer.check(*RECEIVES))
    await until(pool.get_idle_size)
    proxy.black_hole()
    async with promptly():
        with pytest.raises(Unavailable):
            await authorizer.revoke(*KEEPER)
    await until(lambda: pool.get_size() == 0)
    proxy.heal()
    await until(lambda: authorizer.check(*RECEIVES))


async def test_write_cut_off_halfway_does_not_wait_for_its_rollback(
    authorizers, proxy, db, other_db, monkeypatch
):
    monkeypatch.setattr(transactions, "UNDO_SECONDS", 600)
    authorizer = authorizers(database=proxy.dsn, timeout=TIMEOUT)
    await until(authorizer.roles)
    async with db.transaction(), promptly():
        await db.execute("LOCK hauth.grants")
        write = asyncio.create_task(authorizer.revoke(*KEEPER))
        while not (write.done() or await other_db.fetchval(BLOCKED)):
            await asyncio.sleep(0.01)
        proxy.black_hole()
        with pytest.raises(Unavailable):
            await write
    proxy.heal()


async def test_lookup_stuck_behind_a_lock_ends_and_leaves_no_backend_queueing(
    writer, authorizers, db, other_db
):
    authorizer = authorizers(timeout=TIMEOUT)
    await until(authorizer.roles)
    async with db.transaction():
        await db.execute("LOCK warehouses")
        with pytest.raises(Unavailable, match="did not answer in time"):
            await authorizer.check(*RECEIVES)

        async def nobody_queues():
            return not await other_db.fetchval(BLOCKED)

        await until(nobody_queues)
    await warm(authorizer)


async def test_exhausted_pool_refuses_misses_and_still_serves_warm_checks(authorizers, pools, clients, dsn):
    pool = await pools()
    authorizer = authorizers(database=pool, listen_dsn=dsn, timeout=TIMEOUT, lease=LONG_LEASE)
    client = clients(authorizer)
    await warm(authorizer)
    async with pool.acquire(), promptly():
        _, cold = await asyncio.gather(assert_all_unavailable(authorizer), client.get("/warehouses/2"))
        assert cold.status_code == 503
        assert (await client.get(GUARDED)).status_code == 200
    await warm(authorizer, ("ann", "view", "warehouse:2"))
    await until(pool.get_idle_size)


async def test_black_hole_gives_503_while_public_routes_keep_working(
    writer, authorizers, clients, proxy, caplog
):
    authorizer = authorizers(database=proxy.dsn, timeout=TIMEOUT, lease=SHORT_LEASE)
    client = clients(authorizer)
    await warm(authorizer)
    proxy.black_hole()
    await writer.sync()
    async with promptly():
        guarded = await client.get(GUARDED)
        assert (await client.get("/health")).status_code == 200
    assert (guarded.status_code, "retry-after" in guarded.headers) == (503, True)
    assert logged(caplog, "Could not decide")
    proxy.heal()


async def test_write_that_cannot_reach_the_workers_says_that_it_is_saved(writer, authorizers, db):
    authorizer = authorizers()
    await db.execute("ALTER SEQUENCE hauth.barriers MAXVALUE 1000; SELECT setval('hauth.barriers', 1000)")
    await db.execute("INSERT INTO hauth.workers VALUES ('other', 1, 1, 0)")
    with pytest.raises(Unavailable, match=r"The change is saved.*Repeat the call"):
        await authorizer.revoke(*KEEPER)
    assert not await authorizer.check(*RECEIVES)


async def test_write_cancelled_at_any_step_leaves_the_callers_connection_outside_a_transaction(writer, db):
    for steps in range(1, 8):
        write = asyncio.create_task(writer.grant("bob", "full-access", "root", connection=db))
        for _ in range(steps):
            await asyncio.sleep(0)
        write.cancel()
        await asyncio.wait([write])
        await db.execute("SELECT")
        assert not db.is_in_transaction()


async def test_close_on_a_black_hole_ends_and_leaves_no_connection(writer, authorizers, proxy, db):
    await writer.close()
    authorizer = authorizers(database=proxy.dsn, lease=SHORT_LEASE)
    await warm(authorizer)
    proxy.black_hole()
    stuck = asyncio.create_task(authorizer.check("bob", "view", "warehouse:2"))
    await asyncio.sleep(0.02)
    async with promptly():
        await authorizer.close()
        with pytest.raises(Unavailable):
            await stuck
    proxy.heal()

    async def all_gone():
        return not await backends(db)

    await until(all_gone)

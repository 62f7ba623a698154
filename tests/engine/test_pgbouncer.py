"""Behind PgBouncer in transaction mode."""

import asyncio

import pytest

from .servers import pgbouncer_before
from .waiting import KEEPER, LONG_LEASE, MOVE_AWAY, RECEIVES, logged, registrations, until, warm


@pytest.fixture
async def bouncer(stack, dsn):
    return await stack.enter_async_context(pgbouncer_before(dsn))


async def test_with_listen_dsn_past_the_pooler_workers_cache_and_stay_fresh(
    bouncer, workers, authorizers, dsn, db
):
    others = await workers(2, database=bouncer, listen_dsn=dsn, lease=LONG_LEASE)
    pooled = authorizers(database=bouncer)
    await pooled.install()
    for write, expected in [(pooled.revoke, False), (pooled.grant, True)] * 15:
        await write(*KEEPER)
        assert [await worker.check(*RECEIVES) for worker in others] == [expected] * 2
    await warm(others[0])
    await db.execute(MOVE_AWAY)
    await pooled.sync()
    assert await others[0].check(*RECEIVES) is False


async def test_without_listen_dsn_it_warns_once_and_asks_the_database(bouncer, authorizers, db, caplog):
    pooled = authorizers(database=bouncer, timeout=4)
    await until(lambda: pooled.check(*RECEIVES))
    await until(lambda: logged(caplog, "notifications do not arrive"))
    await asyncio.sleep(1.2)  # room for a second attempt
    assert await pooled.check(*RECEIVES)
    await db.execute(MOVE_AWAY)
    assert not await pooled.check(*RECEIVES)
    status = await pooled.status()
    assert (status.connected, status.lease_held, status.hits) == (True, False, 0)
    assert await registrations(db) == 0
    [warning] = logged(caplog, "notifications do not arrive")
    assert "listen_dsn=" in warning.getMessage()


async def test_more_clients_than_server_connections_get_their_own_answers(bouncer, authorizers, dsn):
    pooled = authorizers(database=bouncer, listen_dsn=dsn, lease=LONG_LEASE)

    async def client(user):
        for _ in range(3):
            await pooled.grant(user, "full-access", "branch:4")
            assert await pooled.check(user, "view", "warehouse:3")
            await pooled.revoke(user, "full-access", "branch:4")
            assert not await pooled.check(user, "view", "warehouse:3")

    await asyncio.gather(*(client(f"user-{n}") for n in range(8)))

"""No stale allow in another process, whatever happens to that process."""

import asyncio
import time

import pytest

from asgi_hauth.postgres.workers import LISTENER_NAME

from .waiting import (
    KEEPER,
    LONG_LEASE,
    MOVE_AWAY,
    MOVE_BACK,
    RECEIVES,
    SHORT_LEASE,
    backends,
    promptly,
    registrations,
    until,
    warm,
)


async def answers(workers, check=RECEIVES):
    return set(await asyncio.gather(*(worker.check(*check) for worker in workers)))


@pytest.mark.timeout(900)
async def test_three_workers_honour_a_thousand_grants_and_revokes(writer, workers):
    others = await workers(3, lease=LONG_LEASE)
    for _ in range(1000):
        await writer.revoke(*KEEPER)
        assert await answers(others) == {False}
        await writer.grant(*KEEPER)
        assert await answers(others) == {True}
    for worker in others:
        assert (await worker.status()).lease_held


async def test_role_edits_and_moves_win_their_race_with_cache_fills(writer, workers, proxy, dsn, db):
    counts = ("bob", "view", "warehouse:2")
    await writer.set_role("counter", ["warehouse.view"])
    await writer.grant("bob", "counter", "branch:5")
    others = await workers(2, database=proxy.dsn, listen_dsn=dsn, lease=LONG_LEASE)
    proxy.reply_delay = 0.02  # so that a fill can arrive after the change that follows it
    for worker in others:
        await worker.keep_checking(*RECEIVES)
        await worker.keep_checking(*counts)
    for pause in (0, 0.002, 0.005, 0.01) * 4:
        # The first change of each pair starts a fill, which the second has to overtake.
        async with db.transaction():
            await writer.set_role("counter", ["warehouse.view", "warehouse.issue"], connection=db)
        await asyncio.sleep(pause)
        await writer.set_role("counter", ["warehouse.issue"])
        assert await answers(others, counts) == {False}
        await db.execute(MOVE_BACK)
        await asyncio.sleep(pause)
        await db.execute(MOVE_AWAY)
        await writer.sync()
        assert await answers(others) == {False}


async def test_frozen_worker_does_not_answer_from_before_the_freeze(writer, workers):
    [worker] = await workers(lease=1)
    await worker.block()
    worker.freeze()
    await writer.revoke(*KEEPER)
    asking = asyncio.create_task(worker.check(*RECEIVES))
    worker.resume()
    assert await asking is False
    await warm(worker, expected=False)


async def test_resumed_worker_is_waited_for_again(writer, workers, db):
    [worker] = await workers(lease=SHORT_LEASE)
    worker.freeze()

    async def forgotten():
        await writer.sync()
        return await registrations(db) == 0

    await until(forgotten)
    worker.resume()
    await warm(worker)
    await worker.block()
    await writer.revoke(*KEEPER)
    assert await worker.check(*RECEIVES) is False


async def test_server_drops_a_frozen_listener_that_would_clog_its_queue(writer, workers, db):
    [worker] = await workers(lease=0.3)
    worker.freeze()

    async def dropped():
        return not await backends(db, LISTENER_NAME)

    await until(dropped)
    await writer.revoke(*KEEPER)
    worker.resume()
    await warm(worker, expected=False)


async def test_killed_worker_holds_writers_up_once(writer, workers, db):
    [[doomed], [survivor]] = await asyncio.gather(workers(lease=SHORT_LEASE), workers(lease=LONG_LEASE))
    await doomed.kill()
    async with promptly():
        await writer.revoke(*KEEPER)
    assert await survivor.check(*RECEIVES) is False

    async def only_the_survivor_is_registered():
        return await db.fetchval("SELECT array_agg(lease) FROM hauth.workers") == [LONG_LEASE]

    await until(only_the_survivor_is_registered)


async def test_worker_that_shut_down_cleanly_holds_nobody_up(writer, workers, db):
    [worker] = await workers(lease=LONG_LEASE)
    await worker.stop()
    assert await registrations(db) == 0
    async with promptly():
        await writer.revoke(*KEEPER)


async def test_worker_whose_listener_is_terminated_reconnects_with_nothing_stale(writer, workers, db):
    [worker] = await workers(lease=1)
    await worker.block()
    [listener] = await backends(db, LISTENER_NAME)
    await db.execute("SELECT pg_terminate_backend($1, 30000)", listener)
    await writer.revoke(*KEEPER)
    assert await worker.check(*RECEIVES) is False
    await warm(worker, expected=False)


async def test_black_holed_worker_allows_nothing_and_recovers(writer, workers, proxy):
    [worker] = await workers(database=proxy.dsn, lease=1, timeout=1)
    proxy.black_hole()
    await writer.revoke(*KEEPER)
    assert await worker.check(*RECEIVES) is None
    proxy.heal()
    assert await worker.check(*RECEIVES) is not True
    await warm(worker, expected=False)


async def test_writer_waits_for_the_longest_lease_and_not_for_its_own(workers, authorizers, proxy):
    [[short], [long]] = await asyncio.gather(
        workers(listen_dsn=proxy.dsn, lease=SHORT_LEASE), workers(listen_dsn=proxy.dsn, lease=2)
    )
    proxy.black_hole()
    async with promptly():
        await authorizers(lease=0.05).revoke(*KEEPER)
    assert await answers([short, long]) == {False}
    proxy.heal()


async def test_plain_sql_move_reaches_a_deaf_worker_within_its_lease(workers, proxy, db):
    [worker] = await workers(listen_dsn=proxy.dsn, lease=SHORT_LEASE)
    proxy.black_hole()
    await db.execute(MOVE_AWAY)
    bound = time.monotonic() + SHORT_LEASE
    await until(lambda: time.monotonic() > bound)
    assert await worker.check(*RECEIVES) is False
    proxy.heal()

"""Event loops, forks, the application's own pool, and closing."""

import asyncio
import subprocess
import sys
from pathlib import Path

import pytest
from starlette.testclient import TestClient

import asgi_hauth
from asgi_hauth import ConfigurationError, Unavailable

from .waiting import (
    KEEPER,
    LONG_LEASE,
    MOVE_AWAY,
    RECEIVES,
    backends,
    logged,
    promptly,
    registrations,
    until,
    warm,
)
from .web import GUARDED, application


@pytest.fixture
async def nothing_left(writer, db):
    """Waits until no connection, registration or task of ours remains."""
    await writer.close()

    async def gone():
        files = [Path(task.get_coro().cr_code.co_filename) for task in asyncio.all_tasks()]
        ours = [file for file in files if file.is_relative_to(Path(asgi_hauth.__file__).parent)]
        return not (ours or await backends(db) or await registrations(db))

    return lambda: until(gone)


async def test_authorizer_used_before_a_fork_works_in_both_processes(writer, dsn):
    done = await asyncio.to_thread(
        subprocess.run,
        [sys.executable, "-m", "tests.engine.forking"],
        input=dsn,
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0, done.stderr


async def test_test_client_in_a_with_block_caches_and_cleans_up(authorizers, nothing_left, db):
    authorizer = authorizers(lease=LONG_LEASE)

    def session():
        with TestClient(application(authorizer)) as client:
            assert [client.get(GUARDED).status_code for _ in range(2)] == [200, 200]
            assert client.portal.call(authorizer.status).hits
            asyncio.run(authorizer.revoke(*KEEPER))
            assert client.get(GUARDED).status_code == 403

    async with promptly():
        await asyncio.to_thread(session)
    await nothing_left()


async def test_test_client_without_a_with_block_leaves_nothing_behind_each_request(authorizers, nothing_left):
    authorizer = authorizers(lease=LONG_LEASE)

    def session():
        client = TestClient(application(authorizer))
        assert [client.get(GUARDED).status_code for _ in range(3)] == [200] * 3
        asyncio.run(authorizer.revoke(*KEEPER))
        assert client.get(GUARDED).status_code == 403

    async with promptly():
        await asyncio.to_thread(session)
    await nothing_left()


async def test_loop_that_ends_while_its_authorizer_closes_gives_the_lease_up(authorizers, nothing_left):
    authorizer = authorizers(lease=LONG_LEASE)

    async def serve(ready):
        try:
            await warm(authorizer)
            ready.set()
            await asyncio.Event().wait()
        finally:
            await asyncio.sleep(0)
            await authorizer.close()

    async def main():
        ready = asyncio.Event()
        serving = asyncio.create_task(serve(ready))
        await ready.wait()
        return serving

    await asyncio.to_thread(asyncio.run, main())
    await nothing_left()


async def test_close_leaves_nothing_and_later_use_reconnects(authorizers, nothing_left):
    authorizer = authorizers(lease=LONG_LEASE)
    for _ in range(2):
        async with authorizer:
            await warm(authorizer)
        await nothing_left()


async def test_close_at_any_point_of_the_first_check_leaves_nothing(authorizers, nothing_left):
    authorizer = authorizers(lease=LONG_LEASE, timeout=2)
    for pause in (0, 0.001, 0.004, 0.015, 0.03):
        first = asyncio.create_task(authorizer.check(*RECEIVES))
        await asyncio.sleep(pause)
        async with promptly():
            await authorizer.close()
            [outcome] = await asyncio.gather(first, return_exceptions=True)
        assert outcome is True or isinstance(outcome, Unavailable)
    await nothing_left()


async def test_close_just_as_a_heartbeat_falls_due_ends(authorizers, nothing_left):
    authorizer = authorizers(lease=0.3)
    await warm(authorizer)
    [life] = [task for task in asyncio.all_tasks() if task.get_name() == "hauth"]
    async with promptly():
        while not life.cancelling():  # the timer that ends its rest
            await asyncio.sleep(0)
        await authorizer.close()
    await nothing_left()


async def test_cancelled_close_still_closes(authorizers, nothing_left):
    authorizer = authorizers(lease=LONG_LEASE)
    await warm(authorizer)
    closing = asyncio.create_task(authorizer.close())
    await asyncio.sleep(0)
    closing.cancel()
    await nothing_left()


async def test_pool_with_listen_dsn_caches_and_is_neither_kept_nor_closed(writer, authorizers, pools, dsn):
    pool = await pools()
    async with authorizers(database=pool, listen_dsn=dsn, lease=LONG_LEASE) as authorizer:
        await warm(authorizer)
        async with pool.acquire(timeout=30) as only, promptly():
            await authorizer.revoke(*KEEPER, connection=only)
        assert not await authorizer.check(*RECEIVES)
    assert pool.get_idle_size() == 1
    assert await pool.fetchval("SELECT 1") == 1


async def test_pool_without_listen_dsn_warns_once_and_runs_uncached(authorizers, pools, db, caplog):
    authorizer = authorizers(database=await pools())
    assert await authorizer.check(*RECEIVES)
    await db.execute(MOVE_AWAY)
    assert not await authorizer.check(*RECEIVES)
    assert len(logged(caplog, "Pass listen_dsn=")) == 1
    assert await registrations(db) == 0


async def test_pool_callable_is_asked_again_until_it_has_a_pool_and_after_that(authorizers, pools, dsn):
    state = {}
    authorizer = authorizers(database=lambda: state["pool"], listen_dsn=dsn, lease=LONG_LEASE)
    with pytest.raises(Unavailable, match="no pool yet: KeyError"):
        await authorizer.check(*RECEIVES)
    for wrong, error, words in (
        (None, Unavailable, "returned None"),
        (dsn, ConfigurationError, "asyncpg pool"),
    ):
        state["pool"] = wrong
        with pytest.raises(error, match=words):
            await authorizer.check(*RECEIVES)
    for key in 1, 2:
        state["pool"] = await pools()
        await warm(authorizer, ("ann", "view", f"warehouse:{key}"))
        async with promptly():
            await state["pool"].close()


async def test_cancelled_calls_give_the_applications_connection_back(authorizers, pools):
    pool = await pools()
    authorizer = authorizers(database=pool)
    assert await authorizer.check(*RECEIVES)
    for steps in range(1, 12):
        calls = [asyncio.create_task(call) for call in (authorizer.roles(), authorizer.check(*RECEIVES))]
        for _ in range(steps):
            await asyncio.sleep(0)
        for call in calls:
            call.cancel()
        await asyncio.wait(calls)
        async with pool.acquire(timeout=30) as connection:
            assert not connection.is_in_transaction()

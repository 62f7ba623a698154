"""What a check costs in round trips, and what concurrent checks may share."""

import asyncio

import pytest

from asgi_hauth import Group, Principal
from asgi_hauth.postgres.drivers import asyncpg as database

from .waiting import KEEPER, LONG_LEASE, MOVE_AWAY, RECEIVES, promptly, until, warm

COLD = ("ann", "receive", "warehouse:2")


@pytest.fixture
async def watched(writer, authorizers, proxy, dsn, monkeypatch):
    """Its lookups go through the proxy, and its listener does not."""
    # Each connection prepares a statement on first use, which is a round trip of its own.
    monkeypatch.setattr(database, "POOL_SIZE", 1)
    authorizer = authorizers(database=proxy.dsn, listen_dsn=dsn, lease=LONG_LEASE)
    await authorizer.connect()
    for user in range(2):
        await authorizer.check(f"user-{user}", "view", f"warehouse:{900 + user}")
    yield authorizer
    proxy.heal()
    await authorizer.close()


async def in_flight(authorizer, proxy, check):
    """Starts a check, and returns once the database has read its answer, which is then held back."""
    proxy.hold_replies()
    task = asyncio.create_task(authorizer.check(*check))
    await until(lambda: proxy.replies_held)
    return task


async def test_miss_takes_one_round_trip_for_parents_groups_and_grants(writer, watched, proxy):
    await writer.add_member(Group("ops"), "bob")
    await writer.add_member(Group("staff"), Group("ops"))
    await writer.grant(Group("staff"), "full-access", "root")
    before = proxy.requests_sent
    assert await watched.check("bob", "view", "warehouse:1")
    assert proxy.requests_sent == before + 1


async def test_concurrent_misses_share_one_round_trip(watched, proxy):
    before = proxy.requests_sent
    checks = [watched.check(user, "view", f"warehouse:{key}") for user in ("ann", "bob") for key in (1, 2, 3)]
    assert await asyncio.gather(*checks) == [True, True, False, False, False, False]
    assert proxy.requests_sent == before + 1


async def test_miss_joins_the_same_lookup_in_flight(watched, proxy):
    before = proxy.requests_sent
    first = await in_flight(watched, proxy, COLD)
    second = asyncio.create_task(watched.check(*COLD))
    await asyncio.sleep(0.02)
    proxy.heal()
    assert await asyncio.gather(first, second) == [True, True]
    assert proxy.requests_sent == before + 1


async def test_warm_checks_do_no_io(watched, proxy):
    vouched = Principal("ann", groups=["ops"])
    await watched.check_many(vouched, [("view", "warehouse:1"), ("view", "warehouse:3")])
    proxy.black_hole()
    for check, expected in [
        (RECEIVES, True),
        (("ann", "receive", "warehouse:3"), False),
        ((vouched, "receive", ("warehouse", 1)), True),
    ]:
        # A coroutine that finishes on its first step has waited for nothing.
        with pytest.raises(StopIteration) as finished:
            watched.check(*check).send(None)
        assert finished.value.value is expected


@pytest.mark.parametrize("change", ["revoke", "move", "role", "membership"])
async def test_lookup_in_flight_across_a_change_is_neither_joined_nor_kept(
    change, writer, watched, proxy, db
):
    await writer.revoke(*KEEPER)
    await writer.set_role("receiver", ["warehouse.receive"])
    await writer.grant(Group("ops"), "receiver", "branch:5")
    await writer.add_member(Group("ops"), "ann")
    slow = await in_flight(watched, proxy, RECEIVES)
    match change:
        case "revoke":
            await writer.revoke(Group("ops"), "receiver", "branch:5")
        case "move":
            await db.execute(MOVE_AWAY)
            await writer.sync()
        case "role":
            await writer.set_role("receiver", ["warehouse.view"])
        case "membership":
            await writer.remove_member(Group("ops"), "ann")
    later = asyncio.create_task(watched.check(*RECEIVES))
    await asyncio.sleep(0.02)
    proxy.heal()
    assert not await later
    await slow
    assert not await watched.check(*RECEIVES)


async def test_without_a_lease_a_check_joins_no_lookup_already_sent(writer, authorizers, pools, proxy):
    pool = await pools(proxy.dsn)
    uncached = authorizers(database=pool)
    assert await uncached.check(*RECEIVES)
    # The pool's reset must be over, or its reply would be the one that is held.
    await until(pool.get_idle_size)
    slow = await in_flight(uncached, proxy, RECEIVES)
    await writer.revoke(*KEEPER)
    later = asyncio.create_task(uncached.check(*RECEIVES))
    await asyncio.sleep(0.02)
    proxy.heal()
    assert (await slow, await later) == (True, False)


async def test_missing_row_is_not_remembered(reader, db):
    assert not await reader.check("ann", "view", "warehouse:7")
    await db.execute("INSERT INTO warehouses VALUES (7, 'New', 5)")
    assert await reader.check("ann", "view", "warehouse:7")


async def test_row_inserted_after_a_lookup_was_sent_is_seen_by_a_later_check(watched, proxy, db):
    check = ("ann", "view", "warehouse:7")
    early = await in_flight(watched, proxy, check)
    await db.execute("INSERT INTO warehouses VALUES (7, 'New', 5)")
    later = asyncio.create_task(watched.check(*check))
    await asyncio.sleep(0.02)
    proxy.heal()
    assert (await early, await later) == (False, True)


async def test_cancelled_check_breaks_no_other_that_shared_its_lookup(watched, proxy):
    starter = await in_flight(watched, proxy, COLD)
    joiners = [asyncio.create_task(watched.check(*COLD)) for _ in range(3)]
    await asyncio.sleep(0.02)
    starter.cancel()
    joiners.pop().cancel()
    proxy.heal()
    async with promptly():
        assert await asyncio.gather(*joiners) == [True, True]
    assert starter.cancelled()
    await warm(watched, COLD)

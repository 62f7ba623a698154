"""Redis as a second level of parent lookups, under the same promises."""

import asyncio
import logging
import pickle

import pytest
from aiocache import RedisCache, SimpleMemoryCache
from aiocache.serializers import PickleSerializer
from redis.asyncio import Redis

from asgi_hauth import Model
from asgi_hauth.core.facts import Facts
from asgi_hauth.engine import shared_cache as shared
from asgi_hauth.engine.local_cache import Invalidation
from asgi_hauth.postgres.schema.installation import Installation

from .waiting import (
    LONG_LEASE,
    MOVE_AWAY,
    MOVE_BACK,
    MOVE_UNANNOUNCED,
    RECEIVES,
    logged,
    promptly,
    until,
    warm,
)

# aiocache closes its client through a call that redis has deprecated.
pytestmark = pytest.mark.filterwarnings("ignore:Call to deprecated close")


@pytest.fixture
async def store(redis):
    async with Redis(port=redis.port, host="127.0.0.1") as client:
        yield client


@pytest.fixture
def sharing(writer, authorizers, redis, stack, monkeypatch):
    """Makes workers that share the test's Redis, and do not take a busy machine for a stalled cache."""
    monkeypatch.setattr(shared, "PATIENCE_SECONDS", 10)

    async def make(serializer=None, **options):
        cache = RedisCache(port=redis.port, namespace="app", serializer=serializer)
        stack.push_async_callback(cache.close)
        authorizer = authorizers(cache=cache, **{"lease": LONG_LEASE, **options})
        await authorizer.connect()
        return authorizer

    return make


async def settle(db):
    """Waits until no older transaction is open anywhere on the server: entries are usable only from then."""
    latest = await db.fetchval("SELECT pg_current_xact_id()::text")
    await until(
        lambda: db.fetchval("SELECT pg_snapshot_xmin(pg_current_snapshot()) > $1::text::xid8", latest)
    )


@pytest.fixture
async def entry(sharing, store, db):
    """The key and value that a worker, now gone, stored for warehouse 1 in branch 5."""
    async with await sharing() as first:
        await settle(db)
        assert await first.check(*RECEIVES)
        await until(store.dbsize)
    key = await store.randomkey()
    return key, await store.get(key)


async def test_worker_uses_the_parents_that_another_stored(sharing, store, entry):
    second = await sharing()
    assert await second.check(*RECEIVES)
    assert (await second.status()).shared_hits == 1
    assert entry[0].startswith(b"app:")
    assert await store.ttl(entry[0]) > 0


async def test_old_parent_stored_after_the_invalidation_is_not_believed(writer, sharing, store, entry, db):
    running = await sharing()
    await db.execute(MOVE_AWAY)
    await writer.sync()
    await store.set(*entry)  # as a slow reader would
    assert not await running.check(*RECEIVES)


@pytest.mark.parametrize(
    "change",
    [
        MOVE_AWAY,
        "TRUNCATE warehouses",
        MOVE_UNANNOUNCED,
    ],
    ids=["move", "truncate", "triggers off"],
)
async def test_change_made_while_no_worker_ran_is_honoured(change, sharing, entry, db):
    await db.execute(change)
    assert not await (await sharing()).check(*RECEIVES)


async def test_entry_read_while_a_move_was_uncommitted_is_not_believed(writer, sharing, store, db):
    first, second = await sharing(), await sharing()
    async with db.transaction():
        await db.execute(MOVE_AWAY)
        assert await first.check(*RECEIVES)
        await until(store.dbsize)
    await writer.sync()
    assert not await second.check(*RECEIVES)


async def test_move_of_another_object_spoils_no_entry(writer, sharing, entry, db):
    second = await sharing()
    await db.execute("UPDATE warehouses SET branch_id = 4 WHERE id = 2")
    await writer.sync()
    assert await second.check(*RECEIVES)
    assert (await second.status()).shared_hits == 1


async def test_flood_of_changes_heard_while_starting_is_not_forgotten():
    parents, installation = shared.SharedParents(SimpleMemoryCache(), 10, Model()), Installation({}, "secret")
    for key in range(shared.MAX_CHANGES + 1):
        parents.invalidate(Invalidation("o", f"branch:{key}", transaction=200))
    parents.start(installation, last_change=100)
    for xmin, expected in (150, {}), (250, {"branch:1": "root"}):
        await parents.write(parents.entries(["branch:1"], Facts({"branch:1": "root"}, xmin=xmin)))
        assert (await parents.read(["branch:1"])).parents == expected


UNPICKLED = []


class Tripwire:
    def __reduce__(self):
        return exec, (f"import {__name__} as tests; tests.UNPICKLED.append(True)",)


async def test_altered_or_foreign_values_are_misses_and_never_unpickled(writer, sharing, store, entry):
    key, value = entry
    await writer.grant("bob", "full-access", "branch:4")
    for junk in value.replace(b"branch:5", b"branch:4"), b"", b"\xff", pickle.dumps(Tripwire()):
        async with await sharing(serializer=PickleSerializer()) as worker:
            await store.set(key, junk)
            assert not await worker.check("bob", "view", "warehouse:1")
            assert (await worker.status()).shared_hits == 0
    assert not UNPICKLED


async def test_redis_is_never_flushed_or_scanned(writer, sharing, store, db):
    await store.set("app:session", "kept")
    async with await sharing() as worker:
        await warm(worker)
        await db.execute("TRUNCATE warehouses")
        await writer.sync()
        assert not await worker.check(*RECEIVES)
    await writer.uninstall()
    used = {name.removeprefix("cmdstat_") for name in await store.info("commandstats")}
    assert "mget" in used
    assert not used & {"flushdb", "flushall", "keys", "scan", "del", "unlink"}
    assert await store.get("app:session") == b"kept"


async def test_stalled_redis_is_a_miss(sharing, redis, monkeypatch, caplog):
    monkeypatch.setattr(shared, "PATIENCE_SECONDS", 0.1)
    worker = await sharing()
    redis.freeze()
    async with promptly():
        assert await worker.check(*RECEIVES)
        assert not await worker.check("ann", "receive", "warehouse:3")
    assert [record.levelno for record in logged(caplog, "The shared cache failed")] == [logging.WARNING]


async def test_workers_stay_fresh_while_redis_stops_and_returns_with_old_entries(
    writer, workers, redis, store, entry, db
):
    others = await workers(2, redis_port=redis.port, lease=LONG_LEASE)
    redis.stop()
    for change, expected in (MOVE_AWAY, False), (MOVE_BACK, True), (MOVE_AWAY, False):
        await db.execute(change)
        await writer.sync()
        assert await others[0].check(*RECEIVES) is expected
    await redis.start()
    async with Redis(port=redis.port, host="127.0.0.1") as restarted:

        async def loaded():
            return not (await restarted.info("persistence"))["loading"]

        await until(loaded)
        assert await restarted.exists(entry[0])
    assert await others[1].check(*RECEIVES) is False

    keys = iter(range(100, 100_000))

    async def shares_again():
        await db.execute("INSERT INTO warehouses VALUES ($1, '', 5)", key := next(keys))
        before = (await others[1].status()).shared_hits
        for worker in others:
            assert await worker.check("ann", "view", f"warehouse:{key}")
            await asyncio.sleep(0.02)
        return (await others[1].status()).shared_hits > before

    await until(shares_again)

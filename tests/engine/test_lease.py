"""Writers wait for workers, and workers trust their cache only under a lease."""

import asyncio
import logging

import pytest

from asgi_hauth import EVERYONE, Group, NotInstalled, Principal
from asgi_hauth.postgres.workers import LISTENER_NAME

from .waiting import (
    KEEPER,
    LONG_LEASE,
    MOVE_AWAY,
    MOVE_UNANNOUNCED,
    RECEIVES,
    SHORT_LEASE,
    backends,
    logged,
    promptly,
    registrations,
    until,
    warm,
)

BOB_VIEWS = ("bob", "view", "warehouse:1")
OPS, STAFF = Group("ops"), Group("staff")


async def in_transaction_then_sync(authz, db):
    async with db.transaction():
        await authz.revoke(STAFF, "viewer", "branch:5", connection=db)
    await authz.sync()


async def plain_sql_then_sync(authz, db):
    await db.execute("DELETE FROM warehouses WHERE id = 1")
    await authz.sync()


async def retry_that_changes_nothing(authz, db):
    await db.execute("DELETE FROM hauth.grants")
    assert not await authz.revoke(STAFF, "viewer", "branch:5")


TAKING_AWAY = {
    "revoke": lambda authz, db: authz.revoke(STAFF, "viewer", "branch:5"),
    "delegated revoke": lambda authz, db: authz.acting_as("boss").revoke(STAFF, "viewer", "branch:5"),
    "revoke on a connection": lambda authz, db: authz.revoke(STAFF, "viewer", "branch:5", connection=db),
    "remove user from group": lambda authz, db: authz.remove_member(OPS, "bob"),
    "remove group from group": lambda authz, db: authz.remove_member(STAFF, OPS),
    "remove user": lambda authz, db: authz.remove_user("bob"),
    "set role": lambda authz, db: authz.set_role("viewer", ["branch.view"]),
    "delete role": lambda authz, db: authz.delete_role("viewer", drop_grants=True),
    "transaction": in_transaction_then_sync,
    "plain sql": plain_sql_then_sync,
    "retry": retry_that_changes_nothing,
}
GIVING = {
    "grant": lambda authz: authz.grant("bob", "full-access", "root"),
    "grant to everyone": lambda authz: authz.grant(EVERYONE, "full-access", "root"),
    "grant many": lambda authz: authz.grant_many([(OPS, "full-access", "root")]),
    "add member": lambda authz: authz.add_member(Group("owners"), "bob"),
}


@pytest.fixture
async def lagging(writer, authorizers, proxy):
    """A worker whose listener runs through the proxy, and which has cached that Bob may view."""
    await writer.set_role("viewer", ["warehouse.view"])
    await writer.grant_many(
        [
            (STAFF, "viewer", "branch:5"),
            ("boss", "full-access", "root"),
            (Group("owners"), "full-access", "root"),
        ]
    )
    await writer.add_member(STAFF, OPS)
    await writer.add_member(OPS, "bob")
    authorizer = authorizers(listen_dsn=proxy.dsn, lease=LONG_LEASE)
    await warm(authorizer, BOB_VIEWS)
    yield authorizer
    proxy.heal()
    await authorizer.close()


async def with_late_notifications(proxy, write):
    proxy.hold_replies()
    asyncio.get_running_loop().call_later(0.15, proxy.heal)
    async with promptly():
        await write


@pytest.mark.parametrize("write", TAKING_AWAY.values(), ids=TAKING_AWAY)
async def test_access_taken_away_is_gone_from_a_lagging_worker(write, writer, lagging, proxy, db):
    await with_late_notifications(proxy, write(writer, db))
    assert not await lagging.check(*BOB_VIEWS)


async def test_access_given_is_there_on_a_lagging_worker(writer, lagging, proxy, db):
    edits = ("bob", "edit", "branch:4")
    for name, write in GIVING.items():
        await warm(lagging, edits, expected=False)
        await with_late_notifications(proxy, write(writer))
        assert await lagging.check(*edits), name
        await db.execute("DELETE FROM hauth.grants WHERE role = 'full-access' AND subject <> 'group:owners'")


async def test_worker_honours_its_own_write(lagging, proxy):
    await with_late_notifications(proxy, lagging.remove_user("bob"))
    assert not await lagging.check(*BOB_VIEWS)


async def test_no_kind_of_question_is_answered_from_a_lapsed_cache(writer, authorizers, proxy):
    deaf = authorizers(listen_dsn=proxy.dsn, lease=SHORT_LEASE)
    await warm(deaf)
    proxy.black_hole()
    await writer.revoke(*KEEPER)
    assert not await deaf.check(*RECEIVES)
    assert not await deaf.check(Principal("ann"), "receive", ("warehouse", 1))
    assert await deaf.check_many("ann", [RECEIVES[1:]]) == [False]
    assert await deaf.actions("ann", "warehouse:1") == set()
    assert list(await deaf.objects("ann", "receive", "warehouse")) == []
    proxy.heal()


async def test_late_reply_to_a_heartbeat_does_not_stretch_the_lease(writer, authorizers, proxy):
    slow = authorizers(listen_dsn=proxy.dsn, lease=SHORT_LEASE)
    await warm(slow)
    proxy.hold_replies()
    await until(lambda: proxy.replies_held)
    await asyncio.sleep(SHORT_LEASE)
    sent = proxy.requests_sent
    proxy.heal()
    await asyncio.sleep(0)  # lets the one held reply through
    proxy.black_hole()
    await until(lambda: proxy.requests_sent > sent)
    assert not (await slow.status()).lease_held
    proxy.heal()


async def test_reconnect_starts_from_an_empty_cache(reader, db):
    [listener] = await backends(db, LISTENER_NAME)
    await db.execute("SELECT pg_terminate_backend($1, 30000)", listener)

    async def reconnected():
        return await backends(db, LISTENER_NAME) - {listener} and (await reader.status()).lease_held

    await until(reconnected)
    assert (await reader.status()).cache_size == 0
    assert await registrations(db) == 1  # the old one would hold the next writer up


async def test_reconnects_back_off(writer, authorizers, caplog):
    attempts = []

    def hang_up(reader, stream):
        attempts.append(asyncio.get_running_loop().time())
        stream.close()

    async with await asyncio.start_server(hang_up, "127.0.0.1", 0) as server:
        port = server.sockets[0].getsockname()[1]
        authorizer = authorizers(listen_dsn=f"postgresql://ann@127.0.0.1:{port}/erp?sslmode=disable")
        assert await authorizer.check(*RECEIVES)
        await until(lambda: len(attempts) >= 6)
    assert attempts[5] - attempts[4] >= 0.35
    assert len(logged(caplog, "Caching is off")) < len(attempts)


async def test_process_that_only_writes_takes_no_lease(writer, db):
    await writer.revoke(*KEEPER)
    assert await registrations(db) == 0
    assert not await backends(db, LISTENER_NAME)


async def test_dead_workers_are_forgotten_even_if_the_database_is_slow_to_do_it(writer, db, other_db):
    await db.execute("INSERT INTO hauth.workers SELECT n::text, 0.05, 1, 0 FROM generate_series(1, 3) n")
    async with other_db.transaction(), promptly():
        await other_db.execute("SELECT FROM hauth.workers FOR UPDATE")
        await writer.sync()

    async def forgotten():
        return await registrations(db) == 0

    await until(forgotten)


async def test_change_made_with_the_triggers_off_is_honoured_after_sync(writer, reader, db):
    await db.execute(MOVE_UNANNOUNCED)
    async with promptly():
        await writer.sync()
    assert not await reader.check(*RECEIVES)
    await warm(reader, expected=False)


async def test_caching_stays_off_while_the_triggers_are(writer, authorizers, db, caplog):
    reader = authorizers(lease=SHORT_LEASE)
    await warm(reader)
    await db.execute("ALTER TABLE warehouses DISABLE TRIGGER USER")
    await until(lambda: logged(caplog, "are missing or disabled"))
    assert await reader.check(*RECEIVES)
    await db.execute(MOVE_AWAY)
    assert not await reader.check(*RECEIVES)
    assert logged(caplog, "are missing or disabled")[0].levelno == logging.WARNING
    await writer.install()
    await warm(reader, expected=False)


async def test_cache_does_not_outlive_a_table_that_was_swapped_for_another(writer, reader, db):
    await db.execute(
        f"ALTER TABLE warehouses RENAME TO old; CREATE TABLE warehouses AS TABLE old; {MOVE_AWAY}"
    )
    async with promptly():
        await writer.sync()
    with pytest.raises(NotInstalled, match="no longer installed on its table"):
        await reader.check(*RECEIVES)


async def test_cache_does_not_outlive_a_schema_that_was_dropped_and_made_again(writer, authorizers, db):
    reader = authorizers(lease=SHORT_LEASE)
    await warm(reader)
    await db.execute(f"DROP SCHEMA hauth CASCADE; {writer.install_script()}")
    await warm(reader, expected=False)


async def test_grants_follow_rows_that_a_bulk_loader_deletes_or_rekeys(writer, reader, superuser):
    await writer.grant_many([("bob", "full-access", f"warehouse:{key}") for key in (1, 2)])
    await warm(reader, BOB_VIEWS)
    await superuser.execute("SET session_replication_role = replica")
    for change, key in ("DELETE FROM warehouses", 1), ("UPDATE warehouses SET id = 9", 2):
        await superuser.execute(f"{change} WHERE id = {key}; INSERT INTO warehouses VALUES ({key}, 'New', 4)")
        await writer.sync()
        assert not await reader.check("bob", "view", f"warehouse:{key}")
    assert await reader.check("bob", "view", "warehouse:9")

"""A change evicts what it touches and no more."""

import pytest

from asgi_hauth import Group
from asgi_hauth.postgres.statements import Statements

from .waiting import KEEPER, LONG_LEASE, MOVE_AWAY, RECEIVES, is_cached, promptly, until, warm

BOB_EDITS = ("bob", "edit", "department:41")


@pytest.fixture
async def notifications(other_db):
    """Returns those that were sent since it last did."""
    heard = []
    await other_db.add_listener(Statements("hauth").channel, lambda *details: heard.append(details[-1]))

    async def take():
        await other_db.execute("SELECT")  # its reply comes behind them
        taken, heard[:] = list(heard), []
        return taken

    return take


@pytest.fixture
async def bob(writer, reader):
    await writer.grant("bob", "full-access", "branch:4")
    await warm(reader, BOB_EDITS)


async def sizes(authorizer):
    status = await authorizer.status()
    return status.cached_objects, status.cached_subjects


async def test_one_grant_evicts_one_subject(writer, reader, bob):
    objects, subjects = await sizes(reader)
    await writer.grant("ann", "full-access", "branch:4")
    assert await sizes(reader) == (objects, subjects - 1)
    assert await is_cached(reader, BOB_EDITS)


async def test_one_move_evicts_one_object(writer, reader, bob, db):
    objects, subjects = await sizes(reader)
    await db.execute(MOVE_AWAY)
    await writer.sync()
    assert await sizes(reader) == (objects - 1, subjects)
    assert await is_cached(reader, BOB_EDITS)


async def test_role_edit_evicts_no_object_and_no_subject(writer, reader):
    before = await sizes(reader)
    await writer.set_role("viewer", ["branch.view"])
    assert await sizes(reader) == before


@pytest.mark.parametrize("change", [MOVE_AWAY, "DELETE FROM branches WHERE id = 5", "TRUNCATE warehouses"])
async def test_plain_sql_is_honoured_without_sync_and_long_before_the_lease_ends(change, reader, db):
    await db.execute(change)

    async def denied():
        return not await reader.check(*RECEIVES)

    await until(denied)


async def test_inserts_other_columns_and_rollbacks_send_nothing(writer, db, notifications):
    await notifications()
    await db.execute("INSERT INTO warehouses VALUES (7, 'New', 5); UPDATE warehouses SET name = 'Renamed'")
    await db.execute(f"BEGIN; {MOVE_AWAY}; ROLLBACK")
    assert await notifications() == []
    await db.execute(MOVE_AWAY)
    assert len(await notifications()) == 1


@pytest.mark.parametrize("change", ["UPDATE warehouses SET branch_id = 4", "DELETE FROM warehouses"])
async def test_bulk_change_coalesces_and_spares_other_entities(
    change, writer, reader, bob, db, notifications
):
    await db.execute("INSERT INTO warehouses SELECT n, '', 5 FROM generate_series(10, 5000) n")
    last = ("ann", "receive", "warehouse:5000")
    await warm(reader, last)
    await notifications()
    await db.execute(change)
    await writer.sync()
    assert len(await notifications()) <= 501
    assert not await reader.check(*last)
    assert await is_cached(reader, BOB_EDITS)


async def test_bulk_grant_coalesces_and_spares_the_tree(writer, reader, notifications):
    last = ("user-799", "view", "warehouse:1")
    await warm(reader, last, expected=False)
    objects, _ = await sizes(reader)
    await notifications()
    await writer.grant_many([(f"user-{n}", "full-access", "branch:5") for n in range(800)])
    assert len(await notifications()) == 1
    assert (await sizes(reader))[0] == objects
    assert await reader.check(*last)


async def test_longest_names_fit_in_a_notification(writer, reader):
    user, group = "ü" * 512, Group("ж" * 512)
    await writer.add_member(group, user)
    await writer.grant(group, "full-access", "root")
    await warm(reader, (user, "view", "branch:4"))
    await writer.revoke(group, "full-access", "root")
    assert not await reader.check(user, "view", "branch:4")


async def test_notification_from_a_newer_release_evicts_everything(writer, reader, db):
    await db.execute("SELECT pg_notify($1, 'z:something new')", Statements("hauth").channel)
    async with promptly():
        await writer.sync()
    assert await sizes(reader) == (0, 0)


async def test_two_schemas_neither_evict_nor_wait_for_each_other(writer, authorizers, proxy):
    first = authorizers(listen_dsn=proxy.dsn, lease=LONG_LEASE)
    await warm(first)
    second = authorizers(schema="second", lease=LONG_LEASE)
    await second.install()
    await second.grant(*KEEPER)
    await warm(second)
    await writer.sync()
    assert await is_cached(first)

    proxy.black_hole()
    async with promptly():
        await second.revoke(*KEEPER)
    assert not await second.check(*RECEIVES)
    proxy.heal()
    await writer.sync()
    assert await is_cached(first)


async def test_move_reaches_both_schemas(writer, reader, authorizers, db):
    second = authorizers(schema="second", lease=LONG_LEASE)
    await second.install()
    await second.grant(*KEEPER)
    await warm(second)
    await db.execute(MOVE_AWAY)
    for authorizer in reader, second:
        await authorizer.sync()
        assert not await authorizer.check(*RECEIVES)

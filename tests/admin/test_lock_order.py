"""No write of ours deadlocks the application's plain statements."""

import asyncio
from datetime import UTC, datetime

import pytest

from ..databases import blocked

LATER = datetime(2090, 1, 1, tzinfo=UTC)
HELD = "u", "clerk", "warehouse:1"
WRITES = {
    "revoke": lambda authz, **on: authz.revoke(*HELD, **on),
    "renew": lambda authz, **on: authz.grant(*HELD, expires=LATER, **on),
    "grant_many": lambda authz, **on: authz.grant_many([(*HELD, LATER), ("v", "clerk", "branch:5")], **on),
    "remove_user": lambda authz, **on: authz.remove_user("u", **on),
    "cascade": lambda authz, **on: authz.remove_user("head", cascade=True, **on),
    "delete_role": lambda authz, **on: authz.delete_role("clerk", drop_grants=True, **on),
    "delegated": lambda authz, **on: authz.acting_as("head").revoke(*HELD, **on),
}
STATEMENTS = [
    "DELETE FROM warehouses WHERE id = 1",
    "DELETE FROM branches WHERE id = 5",
    "UPDATE warehouses SET id = 9 WHERE id = 1",
    "TRUNCATE warehouses",
]


@pytest.fixture
async def firm(authz):
    await authz.set_role("clerk", ["warehouse.view"])
    await authz.grant("head", "full-access", "branch:5")
    await authz.acting_as("head").grant(*HELD)
    return authz


@pytest.mark.parametrize("statement", STATEMENTS)
@pytest.mark.parametrize("write", WRITES)
async def test_statement_waits_for_a_transaction_that_goes_on_to_its_row(
    firm, db, other_db, write, statement
):
    async with db.transaction():
        await WRITES[write](firm, connection=db)
        plain = asyncio.create_task(other_db.execute(statement))
        await blocked(plain, db)
        assert await db.execute("UPDATE warehouses SET name = 'New' WHERE id = 1") == "UPDATE 1"
    await plain
    assert await firm.grants(obj="warehouse:1") == []


async def test_row_of_the_actors_own_authority_is_locked_before_their_grant(firm, db, other_db):
    async with db.transaction():
        await firm.acting_as("head").grant("v", "clerk", "warehouse:2", connection=db)
        plain = asyncio.create_task(other_db.execute("DELETE FROM branches WHERE id = 5"))
        await blocked(plain, db)
        assert await db.execute("UPDATE branches SET name = 'New' WHERE id = 5") == "UPDATE 1"
    assert await plain == "DELETE 1"


async def test_write_gives_way_to_one_who_takes_the_rows_in_another_order(firm, db, other_db):
    await firm.grant("u", "clerk", "branch:4")
    async with db.transaction():
        await db.execute("SET LOCAL lock_timeout = '7s'")
        async with other_db.transaction():
            await other_db.execute("DELETE FROM warehouses WHERE id = 1")
            leaving = asyncio.create_task(firm.remove_user("u", connection=db))
            await blocked(leaving, other_db)
            await other_db.execute("DELETE FROM branches WHERE id = 4")
        assert await leaving == []
        assert await db.fetchval("SHOW lock_timeout") == "7s"
    assert await db.fetchval("SHOW lock_timeout") == "0"


async def test_changing_a_role_holds_up_no_change_of_key(firm, db, other_db):
    async with db.transaction():
        await firm.set_role("clerk", ["warehouse.issue"], connection=db)
        await other_db.execute("""
            SET lock_timeout = '5s';
            UPDATE warehouses SET id = 8 WHERE id = 1; UPDATE warehouses SET id = 9 WHERE id = 8""")
    await firm.sync()
    assert await firm.check("u", "issue", "warehouse:9")

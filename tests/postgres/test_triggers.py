import asyncio
import uuid

import asyncpg
import pytest

from asgi_hauth import Group, NotFound

from ..databases import blocked

REMOVALS = [
    "DELETE FROM warehouses WHERE id = 1",
    "DELETE FROM warehouses",
    "DELETE FROM branches WHERE id = 5",
    "TRUNCATE branches CASCADE",
    "UPDATE warehouses SET id = 7 WHERE id = 1",
]
MANY = "INSERT INTO warehouses SELECT n, '', 5 FROM generate_series(100, 1000) n"


async def reuse_id(authz, db):
    await db.execute("INSERT INTO warehouses VALUES (1, 'Reused', NULL)")
    await authz.sync()


@pytest.mark.parametrize("removal", REMOVALS)
@pytest.mark.parametrize("isolation", ["read_committed", "serializable"])
async def test_reused_id_inherits_nothing(authz, db, removal, isolation):
    await db.execute(MANY)
    await authz.grant_many([("u", "full-access", "warehouse:1"), ("head", "full-access", "branch:5")])
    assert await authz.check("u", "view", "warehouse:1")
    assert await authz.check("head", "view", "warehouse:1")
    async with db.transaction(isolation=isolation):
        await db.execute(removal)
    await reuse_id(authz, db)
    assert not await authz.check("u", "view", "warehouse:1")
    assert not await authz.check("head", "view", "warehouse:1")


@pytest.mark.parametrize("removal", REMOVALS)
async def test_delete_waits_for_an_open_grant_and_then_drops_it(authz, db, other_db, removal):
    async with db.transaction():
        await authz.grant("u", "full-access", "warehouse:1", connection=db)
        deleting = asyncio.create_task(other_db.execute(removal))
        await blocked(deleting, db)
    await deleting
    await reuse_id(authz, db)
    assert not await authz.check("u", "view", "warehouse:1")


@pytest.mark.parametrize("removal", REMOVALS)
async def test_grant_waits_for_an_open_delete_and_then_fails(authz, db, removal):
    async with db.transaction():
        await db.execute(removal)
        granting = asyncio.create_task(authz.grant("u", "full-access", "warehouse:1"))
        await blocked(granting, db)
    with pytest.raises(NotFound):
        await granting


@pytest.mark.parametrize("removal", REMOVALS)
@pytest.mark.parametrize("first_grant", [True, False])
async def test_delete_on_a_snapshot_older_than_a_grant_must_retry(authz, db, removal, first_grant):
    await db.execute(MANY)
    if not first_grant:
        await authz.grant("earlier", "full-access", "warehouse:1")
    with pytest.raises(asyncpg.SerializationError):
        async with db.transaction(isolation="repeatable_read"):
            await db.execute("SELECT 1")
            await authz.grant("u", "full-access", "warehouse:1")
            await db.execute(removal)


async def test_grant_elsewhere_fails_no_snapshot_delete(authz, db):
    async with db.transaction(isolation="repeatable_read"):
        await db.execute("SELECT 1")
        await authz.grant("u", "full-access", "warehouse:2")
        assert await db.execute("DELETE FROM warehouses WHERE id = 1") == "DELETE 1"


async def test_removal_on_a_snapshot_older_than_its_target_must_retry(authz, db):
    for add, remove, target in [
        (authz.grant, authz.revoke, ("u", "full-access", "warehouse:1")),
        (authz.add_member, authz.remove_member, (Group("g"), "u")),
    ]:
        async with db.transaction(isolation="repeatable_read"):
            assert not await remove(*target, connection=db)
            await add(*target)
            with pytest.raises(asyncpg.SerializationError):
                await remove(*target, connection=db)
    assert [change.kind for change in await authz.history(subject="u")] == ["grant", "add_member"]


async def test_changed_key_takes_its_grants_along(authz, db):
    await authz.grant_many([("u", "full-access", "branch:5"), ("v", "full-access", "branch:4")])
    assert await authz.check("u", "view", "warehouse:1")
    await db.execute("UPDATE branches SET id = id - 1")
    await authz.sync()
    assert [(grant.subject, grant.object) for grant in await authz.grants()] == [
        ("u", "branch:4"),
        ("v", "branch:3"),
    ]
    assert await authz.check("u", "view", "warehouse:1")
    assert not await authz.check("v", "view", "branch:4")
    assert [change.kind for change in await authz.acting_as("u").history()] == ["grant", "rekey"]


async def test_move_made_by_another_trigger_is_noticed(authz, db):
    await db.execute("""
        CREATE FUNCTION relocate() RETURNS trigger LANGUAGE plpgsql
            AS $$BEGIN NEW.branch_id := 4; RETURN NEW; END$$;
        CREATE TRIGGER relocate BEFORE UPDATE ON warehouses FOR EACH ROW EXECUTE FUNCTION relocate()""")
    await authz.grant("head", "full-access", "branch:5")
    assert await authz.check("head", "view", "warehouse:1")
    await db.execute("UPDATE warehouses SET name = 'Renamed'")
    await authz.sync()
    assert not await authz.check("head", "view", "warehouse:1")


async def test_bulk_move_after_a_rolled_back_one_is_noticed(authz, db):
    await db.execute(MANY)
    await authz.grant("head", "full-access", "branch:5")
    assert await authz.check("head", "view", "warehouse:1000")
    move = "UPDATE warehouses SET branch_id = 4"
    await db.execute(f"BEGIN; SAVEPOINT s; {move}; ROLLBACK TO s; {move}; COMMIT")
    await authz.sync()
    assert not await authz.check("head", "view", "warehouse:1000")
    await db.execute("UPDATE warehouses SET branch_id = 5 WHERE id = 1000")
    await authz.sync()
    assert await authz.check("head", "view", "warehouse:1000")


async def test_inserts_and_unrelated_updates_run_no_trigger_of_ours(authz, db):
    async def ours(statement):
        return "hauth" in "".join(row[0] for row in await db.fetch(f"EXPLAIN ANALYZE {statement}"))

    assert not await ours(MANY)
    assert not await ours("UPDATE warehouses SET name = 'Renamed', branch_id = branch_id")
    assert await ours("UPDATE warehouses SET branch_id = 4")


async def test_triggers_work_for_a_role_with_no_rights_on_our_schema(authz, superuser):
    await authz.grant("u", "full-access", "warehouse:1")
    role = f"clerk_{uuid.uuid4().hex}"
    await superuser.execute(f"""
        CREATE ROLE {role};
        GRANT ALL ON warehouses TO {role};
        CREATE SCHEMA own AUTHORIZATION {role};
        SET session_replication_role = replica;
        SET ROLE {role};
        CREATE FUNCTION own.cardinality(text[]) RETURNS int RETURN 0;
        SET search_path = own, public, pg_catalog""")
    try:
        await superuser.execute("UPDATE warehouses SET branch_id = 4; DELETE FROM warehouses WHERE id = 1")
        assert await authz.grants() == []
        with pytest.raises(asyncpg.InsufficientPrivilegeError):
            await superuser.execute("TABLE hauth.grants")
    finally:
        await superuser.execute(f"RESET ROLE; DROP OWNED BY {role}; DROP ROLE {role}")


async def test_key_changed_as_a_replica_takes_its_grants_along(authz, superuser):
    await authz.grant("u", "full-access", "warehouse:1")
    assert await authz.check("u", "view", "warehouse:1")
    await superuser.execute(
        "SET session_replication_role = replica; UPDATE warehouses SET id = 7 WHERE id = 1"
    )
    await reuse_id(authz, superuser)
    assert await authz.objects("u", "view", "warehouse") == [7]


@pytest.mark.parametrize(
    ("nested", "outer", "expected"),
    [
        ("DELETE FROM warehouses WHERE id = 9", "id = 9 WHERE id = 1", {"of3": "warehouse:3"}),
        (
            "UPDATE warehouses SET id = 1 WHERE id = 3",
            "id = 9 WHERE id = 1",
            {"of1": "warehouse:9", "of3": "warehouse:1"},
        ),
        ("DELETE FROM warehouses WHERE id = 11", "id = id + 8", {"of1": "warehouse:9"}),
    ],
)
async def test_grants_follow_a_key_that_the_applications_trigger_acts_on(authz, db, nested, outer, expected):
    await authz.grant_many([("of1", "full-access", "warehouse:1"), ("of3", "full-access", "warehouse:3")])
    await db.execute(f"""
        CREATE FUNCTION act() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN {nested}; RETURN NULL; END$$;
        CREATE TRIGGER "00_act" AFTER UPDATE ON warehouses FOR EACH ROW WHEN (NEW.id = 9)
            EXECUTE FUNCTION act();
        UPDATE warehouses SET {outer}""")
    assert {grant.subject: grant.object for grant in await authz.grants()} == expected


async def test_install_makes_triggers_fire_as_a_replica_again(authz, superuser):
    await authz.grant("u", "full-access", "warehouse:1")
    await superuser.execute("ALTER TABLE warehouses DISABLE TRIGGER ALL, ENABLE TRIGGER ALL")
    await authz.install()
    await superuser.execute("SET session_replication_role = replica; DELETE FROM warehouses WHERE id = 1")
    assert await authz.grants() == []


@pytest.mark.parametrize("removal", [REMOVALS[0], *REMOVALS[3:]])
async def test_replica_on_an_old_snapshot_cannot_remove_a_granted_object(authz, superuser, removal):
    await authz.grant("u", "full-access", "warehouse:1")
    await superuser.execute("SET session_replication_role = replica")
    with pytest.raises(asyncpg.FeatureNotSupportedError, match="READ COMMITTED"):
        async with superuser.transaction(isolation="repeatable_read"):
            await superuser.execute(removal)


async def test_unrelated_serializable_deletes_do_not_abort_each_other(authz, db, other_db):
    await db.execute("INSERT INTO warehouses SELECT generate_series(100, 20000); ANALYZE warehouses")
    for key in range(100, 110):
        async with db.transaction(isolation="serializable"), other_db.transaction(isolation="serializable"):
            await db.execute("DELETE FROM warehouses WHERE id = $1", key)
            await other_db.execute("DELETE FROM warehouses WHERE id = $1", key + 10000)
    assert await db.fetchval("SELECT count(*) FROM warehouses WHERE id >= 100") == 19901 - 20


async def test_in_a_deadlock_we_give_way_to_the_application(authz, db):
    await authz.grant_many([("u", "full-access", "warehouse:1"), ("u", "full-access", "warehouse:2")])
    async with db.transaction():
        await db.execute("DELETE FROM warehouses WHERE id = 2")
        leaving = asyncio.create_task(authz.remove_user("u"))
        await blocked(leaving, db)
        await asyncio.sleep(1.1)  # past PostgreSQL's one look for a deadlock on our behalf
        await db.execute("DELETE FROM warehouses WHERE id = 1")
    await leaving
    assert await authz.grants() == []

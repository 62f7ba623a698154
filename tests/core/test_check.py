import asyncio
import uuid
from datetime import UTC, datetime, timedelta

import asyncpg
import pytest

from asgi_hauth import EVERYONE, Entity, Group, InvalidInput, Model, NotFound, Principal

EVERY_OBJECT = {
    "branch:4",
    "branch:5",
    "department:41",
    "department:51",
    "warehouse:1",
    "warehouse:2",
    "warehouse:3",
}


@pytest.mark.parametrize(
    ("role", "on", "reaches"),
    [
        ("full-access", "root", EVERY_OBJECT),
        ("full-access", "branch:5", {"branch:5", "department:51", "warehouse:1", "warehouse:2"}),
        ("warehouse-keeper", "root", {"warehouse:1", "warehouse:2", "warehouse:3"}),
        ("warehouse-keeper", "branch:5", {"warehouse:1", "warehouse:2"}),
        ("warehouse-keeper", "warehouse:1", {"warehouse:1"}),
    ],
)
async def test_grant_covers_its_object_and_all_below(authz, role, on, reaches):
    await authz.grant("u", role, on)
    for _ in ("cold", "warm"):
        assert {obj for obj in EVERY_OBJECT if await authz.check("u", "view", obj)} == reaches


async def test_childs_action_is_asked_on_an_entity_above(authz):
    await authz.grant("u", "full-access", "branch:5")
    assert await authz.check("u", "warehouse.create", "branch:5")
    assert not await authz.check("u", "warehouse.create", "root")
    with pytest.raises(InvalidInput, match="cannot be asked on 'department'"):
        await authz.check("u", "warehouse.create", "department:51")


async def test_only_the_full_wildcard_holds_built_in_actions(authz):
    await authz.set_role("wide", ["branch.*", "root.*"])
    await authz.grant("wide", "wide", "root")
    await authz.grant("head", "full-access", "branch:5")
    await authz.grant("admin", "full-access", "root")
    assert await authz.actions("wide", "branch:5") == {"view", "edit", "create"}
    assert await authz.actions("head", "branch:5") == {"view", "edit", "create", "grant"}
    assert await authz.actions("admin", "root") == {"grant", "administer"}
    assert not await authz.check("head", "administer", "branch:5")
    assert not await authz.check("head", "administer", "root")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda a: a.check("u", "recieve", "warehouse:1"), "Did you mean 'receive'"),
        (lambda a: a.check("u", "recieve", "warehouse:abc"), "Did you mean 'receive'"),
        (lambda a: a.check("u", ["view"], "warehouse:1"), "Unknown action"),
        (lambda a: a.check("u", "view", "warehose:1"), "Did you mean 'warehouse'"),
        (lambda a: a.check("u", "view", "warehouse"), "An object is"),
        (lambda a: a.check("u", "grant", "root:1"), "single object"),
        (lambda a: a.check(True, "view", "warehouse:1"), "A user is"),
        (lambda a: a.check(EVERYONE, "view", "warehouse:1"), "A user is"),
        (lambda a: a.check(Group("u"), "view", "warehouse:1"), "A user is"),
        (lambda a: a.grant("u", "warehouse-keper", "root"), "Did you mean 'warehouse-keeper'"),
        (lambda a: a.revoke("u", "warehouse-keper", "root"), "Did you mean 'warehouse-keeper'"),
        (
            lambda a: a.acting_as("u").revoke("v", "warehouse-keper", "root"),
            "Did you mean 'warehouse-keeper'",
        ),
        (lambda a: a.users(["view"], "warehouse:1"), "Unknown action"),
        (lambda a: a.grant_many([], progress=1), "progress is a function"),
        (lambda a: a.grants(expired="false"), "True, False or None"),
        (lambda a: a.grants(role="warehouse-keper"), "Did you mean 'warehouse-keeper'"),
        (lambda a: a.grant("u", "full-access", "root", connection="dsn"), "connection= takes"),
    ],
)
async def test_unknown_names_are_errors_even_on_a_warm_cache(authz, call, message):
    await authz.check("u", "view", "warehouse:1")
    with pytest.raises(InvalidInput, match=message):
        await call(authz)


async def test_id_that_the_key_cannot_hold_is_denied_to_everyone(authz):
    await authz.grant("admin", "full-access", "root")
    assert await authz.check("admin", "view", ("warehouse", 1))
    spellings = ["abc", "", "01", "+1", "1.0", "1_0", " 1", "1\n", "-0", "١", "\x00", "\ud800", "9" * 5000]
    for key in [*spellings, 2**63, -(2**63) - 1, 10**5000, 1.0, True, None, uuid.uuid4()]:
        assert not await authz.check("admin", "view", ("warehouse", key))
        with pytest.raises(InvalidInput):
            await authz.path(("warehouse", key))
        for write in (authz.grant, authz.revoke):
            with pytest.raises(InvalidInput, match="the key of 'warehouse' is bigint"):
                await write("u", "full-access", ("warehouse", key))
    assert not await authz.check("admin", "view", f"branch:{2**31}")
    assert await authz.users("view", "warehouse:abc") == []


async def test_id_with_no_row_is_covered_by_root_alone(authz, db):
    await authz.grant("admin", "full-access", "root")
    await authz.grant("head", "full-access", "branch:5")
    assert await authz.check("admin", "view", "warehouse:9")
    assert not await authz.check("head", "view", "warehouse:9")
    with pytest.raises(NotFound, match="'warehouse:9' does not exist"):
        await authz.grant("u", "full-access", "warehouse:9")
    await db.execute("INSERT INTO warehouses VALUES (9, 'New', 5)")
    assert await authz.check("head", "view", "warehouse:9")


async def test_any_text_is_a_user_and_never_a_group(authz):
    await authz.grant(Group("ops"), "full-access", "root")
    for user in ("ops", "group:ops", "everyone", "u+1@example.com", "idp/é 42", "'; --", "a\nb", "é" * 512):
        assert not await authz.check(user, "view", "warehouse:1")
        await authz.grant(user, "warehouse-keeper", "warehouse:1")
        assert await authz.check(user, "view", "warehouse:1")
        assert not await authz.check("bystander", "view", "warehouse:1")
    await authz.grant(17, "warehouse-keeper", "root")
    assert await authz.check("17", "view", "warehouse:1")
    assert await authz.check(17, "view", "warehouse:1")


async def test_names_are_exact_and_keys_keep_their_type(db, authorizers):
    key = uuid.uuid4()
    await db.execute(f"""
        CREATE SCHEMA "Мой склад";
        CREATE DOMAIN code AS varchar(2000);
        CREATE TABLE "Order" ("user" uuid PRIMARY KEY);
        CREATE TABLE "Мой склад"."a.b""c $$" ("%s '" code UNIQUE, "\\order" uuid);
        INSERT INTO "Order" VALUES ('{key}');
        INSERT INTO "Мой склад"."a.b""c $$" VALUES ('a:b', '{key}'),
            (repeat('k', 1024), NULL), (NULL, '{key}')""")
    line = Entity(
        "line", table='Мой склад.a.b"c $$', key="%s '", parent={"order": "\\order"}, actions=["view"]
    )
    order = Entity("order", table="Order", key="user", actions=[])
    authz = authorizers(Model(order, line, roles={"o'\\" + "r" * 197: ["*"]}), schema="Права-1")
    await authz.install()
    [role] = await authz.roles()
    await authz.grant("u", role, ("order", key.hex.upper()))
    await authz.grant("x" * 1024, role, ("line", "k" * 1024))
    assert await authz.path("line:a:b") == ["line:a:b", f"order:{key}", "root"]
    assert await authz.objects("u", "grant", "order") == [key]
    assert await authz.objects("u", "view", "line") == ["a:b"]
    assert await authz.check("x" * 1024, "view", ("line", "k" * 1024))
    await db.execute('DELETE FROM "Мой склад"."a.b""c $$"')
    await authz.sync()
    assert not await authz.check("u", "view", "line:a:b")
    assert [grant.subject for grant in await authz.grants()] == ["u"]


async def test_folders_nested_2000_deep(db, authorizers):
    await db.execute("""
        CREATE TABLE folders (id int PRIMARY KEY, parent_id int);
        CREATE INDEX ON folders (parent_id);
        INSERT INTO folders SELECT n, nullif(n - 1, 0) FROM generate_series(1, 2000) n""")
    folder = Entity("folder", table="folders", parent={"folder": "parent_id"}, actions=["view"])
    authz = authorizers(Model(folder, roles={"all": ["*"]}))
    await authz.install()
    await authz.grant("u", "all", "folder:2")
    for _ in range(3):
        assert await authz.check("u", "view", "folder:2000")
    assert (await authz.status()).misses == 1
    assert not await authz.check("u", "view", "folder:1")
    assert await authz.objects("u", "view", "folder", limit=5000) == list(range(2, 2001))
    await db.execute("UPDATE folders SET parent_id = 2000 WHERE id = 1000")
    await authz.sync()
    for _ in ("cold", "warm"):
        assert not await authz.check("u", "view", "folder:2000")


async def test_write_joins_the_callers_transaction(authz, db):
    for key, keep in ((8, False), (9, True)):
        transaction = db.transaction()
        await transaction.start()
        await db.execute("INSERT INTO warehouses VALUES ($1, 'New', 5)", key)
        await authz.grant("u", "full-access", ("warehouse", key), connection=db)
        with pytest.raises(NotFound):
            await authz.grant("u", "full-access", "warehouse:99", connection=db)
        assert not await authz.check("u", "view", ("warehouse", key))
        await (transaction.commit() if keep else transaction.rollback())
    await authz.sync()
    assert await authz.check("u", "view", "warehouse:9")
    assert [change.object for change in await authz.history(kind="grant")] == ["warehouse:9"]


async def test_released_connection_is_refused(authz, dsn):
    async with asyncpg.create_pool(dsn, min_size=1, max_size=1) as pool:
        async with pool.acquire() as connection:
            pass
        with pytest.raises(InvalidInput, match="gone back to its pool"):
            await authz.grant("u", "full-access", "root", connection=connection)


async def test_access_ends_on_time_with_a_warm_cache(authz):
    expires = datetime.now(UTC) + timedelta(seconds=2)
    await authz.grant_many([(subject, "full-access", "branch:5", expires) for subject in ("u", Group("g"))])
    users = "u", Principal("member", groups=["g"])
    for user in users * 2:
        assert await authz.check(user, "view", "warehouse:1")
    await asyncio.sleep((expires - datetime.now(UTC)).total_seconds())
    for user in users:
        assert not await authz.check(user, "view", "warehouse:1")
        assert await authz.objects(user, "view", "warehouse") == []
    assert await authz.grants() == []
    assert len(await authz.grants(expired=True)) == 2


async def test_expiry_must_be_aware_and_ahead(authz):
    for expires, message in [
        (datetime.now() + timedelta(days=1), "time zone"),
        ("2999-01-01", "time zone"),
        (datetime.now(UTC) - timedelta(seconds=1), "in the past"),
        (datetime.max.replace(tzinfo=UTC), "pass None"),
    ]:
        with pytest.raises(InvalidInput, match=message):
            await authz.grant("u", "full-access", "root", expires=expires)
    assert await authz.grants(expired=None) == []

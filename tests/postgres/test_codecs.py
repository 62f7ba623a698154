"""The application's own codecs and record class, on its pool and on its connections."""

import copy
import uuid
from datetime import UTC, datetime

import asyncpg
import pytest
from sqlalchemy import Column, MetaData, Table, Text, cast, select
from sqlalchemy.ext.asyncio import create_async_engine

from asgi_hauth import Entity, Group, Model
from asgi_hauth.sqlalchemy import where

MODEL = Model(
    Entity("org", table="orgs", actions=["view"]),
    Entity("doc", table="docs", parent={"org": "org_id"}, actions=["view"]),
    roles={"owner": ["*"]},
)
DOCS = [uuid.UUID(int=n) for n in (1, 2, 3)]
LATER = datetime(2090, 1, 2, 3, 4, 5, 6, UTC)
TYPES = [
    "uuid",
    "timestamptz",
    "json",
    "jsonb",
    "int2",
    "int4",
    "int8",
    "oid",
    "float8",
    "numeric",
    "bool",
    "varchar",
]


class Foreign:
    """What the application's decoders return, and all that its encoders take."""

    def __init__(self, raw):
        self.raw = raw


class Row(asyncpg.Record):
    def __iter__(self):
        return iter(self.keys())


def codecs(format, types):
    async def init(connection):
        for name in types:
            await connection.set_type_codec(
                name, schema="pg_catalog", encoder=lambda value: value.raw, decoder=Foreign, format=format
            )
        # Leaves asyncpg with array codecs that are built on these.
        await connection.fetch("SELECT NULL::bigint[], NULL::uuid[], NULL::timestamptz[]")

    return init


@pytest.fixture
async def tables(db):
    await db.execute("""
        CREATE TABLE orgs (id int PRIMARY KEY); INSERT INTO orgs VALUES (1), (2), (3);
        CREATE TABLE docs (id uuid PRIMARY KEY, org_id int); CREATE INDEX ON docs (org_id)""")
    await db.executemany("INSERT INTO docs VALUES ($1, $2)", zip(DOCS, (1, 2, 3), strict=True))


@pytest.mark.parametrize("format", ["text", "binary"])
@pytest.mark.parametrize("own_pool", [False, True])
async def test_every_call_ignores_the_applications_codecs(tables, authorizers, dsn, format, own_pool):
    init = codecs(format, [*TYPES, "text"])
    async with asyncpg.create_pool(dsn, init=init, min_size=1, record_class=Row) as pool:
        authz = authorizers(MODEL, dsn if own_pool else pool, listen_dsn=dsn)
        await authz.install()
        async with pool.acquire() as connection:
            on = {"connection": connection} if own_pool else {}
            await authz.set_role("reader", ["org.view"], **on)
            await authz.set_role("reader", ["doc.view"], **on)
            await authz.grant("boss", "owner", "root", **on)
            boss = authz.acting_as("boss")
            await boss.add_member(Group("ops"), "u", **on)
            await boss.grant_many([(Group("ops"), "reader", ("doc", doc)) for doc in DOCS[:2]], **on)
            await boss.grant("v", "reader", "org:3", **on)
            await boss.grant("v", "reader", "org:3", expires=LATER, **on)

            assert await authz.check_many("u", [("view", ("doc", doc)) for doc in DOCS]) == [
                True,
                True,
                False,
            ]
            assert await authz.check("v", "view", ("doc", DOCS[2]))
            assert await authz.objects("u", "view", "doc", after=DOCS[0]) == [DOCS[1]]
            assert await authz.users("view", ("doc", DOCS[0])) == ["boss", "u"]
            assert (
                await authz.allowed_groups("view", ("doc", DOCS[0])) == await boss.groups() == [Group("ops")]
            )
            assert await boss.members(Group("ops")) == ["u"]
            [grant] = (await boss.explain("v", "view", ("doc", DOCS[2]))).grants[:1]
            assert (grant.expires, grant.expired) == (LATER, False)
            assert await boss.grants(within="org:3") == [grant]
            assert await boss.grants(unbacked=True) == []
            assert len(await boss.history(obj="org:3", until=LATER)) == 3
            assert [node.object for node in await boss.browse("doc", parent="org:1")] == [f"doc:{DOCS[0]}"]
            assert await boss.labels(["org:1"]) == {"org:1": "1"}
            assert await authz.diagnose() == []
            assert (await authz.status()).lease_held

            assert await boss.revoke("v", "reader", "org:3", **on)
            assert await boss.remove_member(Group("ops"), "u", **on)
            assert len(await authz.remove_user("boss", cascade=True, **on)) == 3
            await authz.delete_role("reader", drop_grants=True, **on)
        await authz.uninstall()


@pytest.mark.parametrize("format", ["text", "binary"])
async def test_filters_run_on_a_connection_with_codecs(tables, authorizers, db, dsn, format):
    authz = authorizers(MODEL)
    await authz.install()
    tops = {
        "a": ["org:1"],
        "b": ["org:1", "org:2"],
        "c": [("doc", DOCS[0])],
        "d": [("doc", d) for d in DOCS[:2]],
    }
    await authz.grant_many((user, "owner", obj) for user, objects in tops.items() for obj in objects)
    await codecs(format, TYPES)(db)
    docs = Table("docs", MetaData(), Column("id"), Column("org_id"))

    async def connect():
        connection = await asyncpg.connect(dsn)
        await codecs(format, ["uuid", "int8"])(connection)
        return connection

    engine = create_async_engine("postgresql+asyncpg://", async_creator=connect)
    async with engine.connect() as connection:
        for user, objects in tops.items():
            expected = {str(doc) for doc in DOCS[: len(objects)]}
            sql, args = await authz.where(user, "view", "doc")
            assert {
                key for (key,) in await db.fetch(f"SELECT id::text FROM docs WHERE {sql}", *args)
            } == expected
            query = select(cast(docs.c.id, Text)).where(await where(authz, user, "view", "doc", docs))
            assert set(await connection.scalars(query)) == expected
    await engine.dispose()
    _, args = await authz.where("b", "view", "doc")
    assert args == copy.deepcopy(args) == [[1, 2]]

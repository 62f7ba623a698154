"""Nothing in the application's own query or connection takes a `Forbid` or privacy out of `where`."""

from urllib.parse import urlsplit

import asyncpg
import pytest
import sqlalchemy as sa
from sqlalchemy.ext.asyncio import create_async_engine

from asgi_hauth import Entity, Forbid, FromColumn, InvalidInput, Model
from asgi_hauth.sqlalchemy import where

from ..engine.waiting import until

TABLES = """
CREATE TABLE folders (id integer PRIMARY KEY, above integer, state text, hidden boolean);
CREATE TABLE files (id integer PRIMARY KEY, folder_id integer, owner text);
INSERT INTO folders VALUES
    (1, NULL, 'open', false), (2, NULL, 'frozen', true), (3, NULL, 'private', true),
    (4, 2, 'open', false), (5, 3, 'open', false);
INSERT INTO files SELECT n, n, 'olga' FROM generate_series(1, 6) n;  -- folder 6 has no row
INSERT INTO files VALUES (7, NULL, 'olga');
"""
# The tests' own role stands for the application, and the superuser for the authorizer's role.
POLICY = """
ALTER TABLE folders ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
CREATE POLICY some_rows ON folders USING (NOT hidden);
"""
PLACEHOLDERS = ["%(param_1)s", "__[POSTCOMPILE_id_1]", "\\'%(x)s{y}$1:z--"]
FILES = sa.Table(
    "files", sa.MetaData(), sa.Column("id", sa.Integer), sa.Column("folder_id"), sa.Column("owner")
)
MODEL = Model(
    Entity(
        "folder",
        table="folders",
        parent={"folder": "above"},
        actions=[],
        private={"state": "private"},
        forbid=[Forbid(["file.edit"], when={"state": ["frozen", *PLACEHOLDERS]})],
    ),
    Entity(
        "file",
        table="files",
        parent={"folder": "folder_id"},
        actions=["view", "edit"],
        grants=[FromColumn("owner", role="editor")],
    ),
    roles={"editor": ["file.*"], "admin": ["*"]},
)


@pytest.fixture
async def authz(db, dsn, server_dsn, authorizers):
    await db.execute(TABLES)
    authorizer = authorizers(MODEL, urlsplit(server_dsn)._replace(path=urlsplit(dsn).path).geturl())
    await authorizer.install()
    await authorizer.grant_many([("rita", "editor", "root"), ("ada", "admin", "root")])
    return authorizer


@pytest.fixture
async def by_sqlalchemy(authz, dsn):
    engine = create_async_engine("postgresql+asyncpg://", async_creator=lambda: asyncpg.connect(dsn))

    async def listed(user, action):
        clause = await where(authz, user, action, "file", FILES)
        query = sa.select(FILES.c.id).where(clause, FILES.c.id.not_in([0])).order_by(FILES.c.id)
        async with engine.connect() as connection:
            return list(await connection.scalars(query))

    yield listed
    await engine.dispose()


async def listed(authz, connection, user, action):
    predicate, arguments = await authz.where(user, action, "file")
    rows = await connection.fetch(f"SELECT id FROM files WHERE {predicate} ORDER BY id", *arguments)
    return [key for (key,) in rows]


@pytest.mark.parametrize(
    ("user", "action", "allowed", "under_the_policy"),
    [
        ("olga", "edit", [1, 3, 5, 6, 7], [1, 7]),
        ("olga", "view", [1, 2, 3, 4, 5, 6, 7], [1, 2, 3, 4, 5, 6, 7]),
        ("rita", "edit", [1, 6, 7], [1, 7]),
        ("rita", "view", [1, 2, 4, 6, 7], [1, 7]),
        ("ada", "view", [1, 2, 3, 4, 5, 6, 7], [1, 2, 3, 4, 5, 6, 7]),
    ],
)
async def test_a_hidden_parent_counts_as_forbidding_and_private(
    authz, db, superuser, by_sqlalchemy, user, action, allowed, under_the_policy
):
    assert await listed(authz, db, user, action) == allowed
    await db.execute(POLICY)

    async def has_noticed():
        found = await listed(authz, db, user, action)
        assert set(found) <= set(allowed)
        return found == under_the_policy

    await until(has_noticed)
    assert await by_sqlalchemy(user, action) == under_the_policy
    assert await listed(authz, superuser, user, action) == allowed
    assert await authz.objects(user, action, "file") == allowed


async def test_a_filter_from_before_the_policy_lets_nothing_through(authz, db):
    predicate, arguments = await authz.where("rita", "edit", "file")
    await db.execute(POLICY)
    assert await db.fetch(f"SELECT id FROM files WHERE {predicate}", *arguments) == []


async def test_a_value_that_looks_like_a_placeholder_stays_a_value(authz, db, by_sqlalchemy):
    for value in PLACEHOLDERS:
        await db.execute("UPDATE folders SET state = $1 WHERE id = 2", value)
        assert await by_sqlalchemy("olga", "edit") == [1, 3, 5, 6, 7]


async def test_an_alias_that_would_be_shadowed_by_ours_is_refused(authz):
    with pytest.raises(InvalidInput, match="another alias"):
        await authz.where("olga", "edit", "file", alias="hauth 1")
    with pytest.raises(InvalidInput, match="another alias"):
        await where(authz, "olga", "edit", "file", FILES.alias("hauth 1"))

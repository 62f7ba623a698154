"""Restores and copies of a database, with PostgreSQL's own tools."""

import contextlib
import uuid

import pytest
from aiocache import RedisCache

from asgi_hauth import Authorizer, ConfigurationError, Entity, Model, NotInstalled
from asgi_hauth.demo.postgres import EmbeddedPostgres
from asgi_hauth.engine import shared_cache

from .. import studio
from ..company import MODEL, TABLES
from ..databases import connected
from ..engine.servers import RedisServer
from ..engine.waiting import KEEPER, RECEIVES, until, warm

# aiocache closes its client through a call that redis has deprecated.
pytestmark = pytest.mark.filterwarnings("ignore:Call to deprecated close")


@pytest.fixture(scope="module")
def server():
    with EmbeddedPostgres(fsync="off") as server:
        yield server


@pytest.fixture
async def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(shared_cache, "PATIENCE_SECONDS", 10)
    redis = RedisServer(tmp_path)
    await redis.start()
    cache = RedisCache(endpoint="127.0.0.1", port=redis.port)
    yield cache
    await cache.close()
    redis.stop()


async def execute(dsn, text):
    async with connected(dsn) as db:
        await db.execute(text)


async def new_database(server, template="template1"):
    name = f"d{uuid.uuid4().hex}"
    await execute(server.dsn(), f"CREATE DATABASE {name} TEMPLATE {template}")
    return name


def opened(dsn, **options):
    return Authorizer(MODEL, dsn, timeout=10, **options)


@pytest.fixture
async def source(server):
    name = await new_database(server)
    await execute(server.dsn(name), TABLES)
    async with opened(server.dsn(name)) as authz:
        await authz.install()
        await authz.grant(*KEEPER)
    return name


def restore(server, source, target, *options):
    server.run("pg_dump", "--format=custom", "--file=dump", server.dsn(source))
    with contextlib.suppress(ConfigurationError):  # it reports duplicate keys, and goes on
        server.run("pg_restore", f"--dbname={target}", *options, "dump")


async def blank_installation(server):
    dsn = server.dsn(await new_database(server))
    await execute(dsn, TABLES)
    async with opened(dsn) as authz:
        await authz.install()
    return dsn


async def assert_grants_go_with_their_rows(authz, dsn):
    assert await authz.diagnose() == []
    assert await authz.check(*RECEIVES)
    assert await authz.grant("bob", "full-access", "branch:4")
    await execute(dsn, "DELETE FROM branches WHERE id = 5")
    assert [grant.subject for grant in await authz.grants()] == ["bob"]


async def test_grants_restored_without_anchors_or_sequences_are_mended(server, source):
    dsn = await blank_installation(server)
    restore(server, source, dsn, "--data-only", "--disable-triggers", "--table=grants")
    async with opened(dsn) as authz:
        problems = [finding.problem for finding in await authz.diagnose() if finding.kind == "restore"]
        assert len(problems) == 2
        await authz.install()
        await assert_grants_go_with_their_rows(authz, dsn)


async def test_restore_without_triggers_or_constraints_is_completed(server, source):
    dsn = server.dsn(await new_database(server))
    restore(server, source, dsn, "--section=pre-data", "--section=data")
    keys = "ALTER TABLE {0} ADD PRIMARY KEY (id);"
    await execute(dsn, "".join(map(keys.format, ["branches", "departments", "warehouses"])))
    await execute(dsn, "CREATE INDEX ON departments (branch_id); CREATE INDEX ON warehouses (branch_id)")
    async with opened(dsn) as authz:
        with pytest.raises(NotInstalled):
            await authz.connect()
        await authz.install()
        await assert_grants_go_with_their_rows(authz, dsn)


async def test_grants_of_a_role_that_was_not_restored_are_refused_by_name(server, source):
    async with opened(server.dsn(source)) as authz:
        await authz.set_role("clerk", ["branch.view"])
        await authz.grant("cy", "clerk", "root")
    dsn = await blank_installation(server)
    restore(server, source, dsn, "--data-only", "--disable-triggers")
    async with opened(dsn) as authz:
        with pytest.raises(ConfigurationError, match="role 'clerk'"):
            await authz.install()
        await authz.install(prune=True)
        await assert_grants_go_with_their_rows(authz, dsn)


async def test_schema_restored_without_rows_is_refused_and_can_be_uninstalled(server, source):
    dsn = server.dsn(await new_database(server))
    restore(server, source, dsn, "--schema-only")
    async with opened(dsn) as authz:
        assert [finding.kind for finding in await authz.diagnose()] == ["installation"]
        with pytest.raises(ConfigurationError, match="restored without its rows"):
            await authz.install()
        await authz.uninstall()
        await execute(dsn, "DELETE FROM warehouses")
        await authz.install()
        assert await authz.diagnose() == []


@pytest.mark.parametrize("whole", [True, False], ids=["whole", "without our triggers"])
async def test_restored_tables_of_members_and_grants_are_watched(whole, server):
    source, dsn = await new_database(server), server.dsn(await new_database(server))
    await execute(server.dsn(source), studio.TABLES)
    async with Authorizer(studio.MODEL, server.dsn(source), timeout=10) as authz:
        await authz.install()
    restore(server, source, dsn, *([] if whole else ["--section=pre-data", "--section=data"]))
    async with Authorizer(studio.MODEL, dsn, timeout=10) as authz:
        if not whole:
            keys = "ALTER TABLE {0}s ADD PRIMARY KEY (id);"
            await execute(dsn, "".join(map(keys.format, studio.MODEL.entities)))
            with pytest.raises(NotInstalled):
                await authz.connect()
            await authz.install()
        await warm(authz, studio.TEAM_EDITS)
        await execute(dsn, "DELETE FROM team_members")
        await authz.sync()
        assert not await authz.check(*studio.TEAM_EDITS)


async def test_install_drops_grants_whose_rows_went_unseen(authz, db):
    await authz.grant_many([("u", "full-access", "warehouse:1"), ("u", "full-access", "warehouse:2")])
    await db.execute("""
        CREATE TABLE sites (id bigint); ALTER TABLE warehouses INHERIT sites;
        DELETE FROM sites WHERE id = 1; ALTER TABLE warehouses NO INHERIT sites""")
    await authz.install()
    assert [grant.object for grant in await authz.grants()] == ["warehouse:2"]


@pytest.mark.parametrize("finished", [True, False])
async def test_install_during_a_restore_keeps_the_grants_of_a_table_that_is_still_empty(
    finished, server, source
):
    async with opened(server.dsn(source)) as authz:
        await authz.grant("bob", "full-access", "warehouse:1")
    dsn = server.dsn(await new_database(server))
    restore(server, source, dsn, "--schema-only")
    restore(server, source, dsn, "--data-only", "--disable-triggers", "--schema=hauth")
    async with opened(dsn) as authz:
        with pytest.raises(ConfigurationError, match=r"public\.branches is empty"):
            await authz.install()
        if finished:
            restore(server, source, dsn, "--data-only", "--disable-triggers", "--schema=public")
        await authz.install(prune=not finished)
        assert [grant.subject for grant in await authz.grants()] == (["ann", "bob"] if finished else [])


async def test_table_that_was_emptied_with_its_triggers_off_loses_its_grants(authz, db):
    await authz.grant("u", "full-access", "warehouse:1")
    await db.execute("""
        ALTER TABLE warehouses DISABLE TRIGGER USER; TRUNCATE warehouses;
        ALTER TABLE warehouses ENABLE TRIGGER USER""")
    await authz.install()
    assert await authz.grants() == []


async def share(dsn, cache):
    """Returns once a worker has found a path that another stored."""

    async def is_found():
        async with opened(dsn, cache=cache) as worker:
            await worker.connect()
            await worker.check(*RECEIVES)
            return (await worker.status()).shared_hits

    await until(is_found)


async def assert_share_nothing(first, second, cache):
    # An insert, so that neither database knows of a change that would outdate the other's entry.
    await execute(first, "INSERT INTO warehouses VALUES (1, 'Quay', 5)")
    await execute(second, "INSERT INTO warehouses VALUES (1, 'Quay', 4)")
    await share(first, cache)
    async with opened(second, cache=cache) as worker:
        await worker.connect()
        assert not await worker.check(*RECEIVES)


async def test_template_clones_share_no_entries(server, source, cache):
    await execute(server.dsn(source), "DELETE FROM warehouses")
    first, second = [server.dsn(await new_database(server, source)) for _ in range(2)]
    await assert_share_nothing(first, second, cache)


async def test_physical_copy_shares_no_entries(server, source, cache):
    await execute(server.dsn(source), "DELETE FROM warehouses")
    with EmbeddedPostgres(fsync="off") as copy:
        copy.stop()
        copy.data = copy.folder / "copy"
        copy.run("pg_basebackup", "-d", server.dsn(), "-D", str(copy.data), "--checkpoint=fast", "--no-sync")
        copy.start()
        await assert_share_nothing(server.dsn(source), copy.dsn(source), cache)


async def test_shared_cache_hits_under_another_clusters_transaction_ids(server, source, cache):
    await execute(server.dsn(source), "INSERT INTO hauth.tree_changes VALUES ('4000000000')")
    await share(server.dsn(source), cache)


@pytest.mark.parametrize(
    ("key_type", "kept", "gone"),
    [
        ("bigint", "-9223372036854775808", "9223372036854775807"),
        ("uuid", str(uuid.UUID(int=2**128 - 1)), str(uuid.UUID(int=1))),
        ('text COLLATE "POSIX"', "Zoë:1", "zoë:1"),
        ("varchar(9)", "a ", "a"),
    ],
)
async def test_only_missing_rows_lose_their_grants(key_type, kept, gone, db, authorizers):
    await db.execute(
        f"CREATE TABLE t (id {key_type} PRIMARY KEY); INSERT INTO t VALUES ('{kept}'), ('{gone}')"
    )
    authz = authorizers(Model(Entity("a", table="t", actions=[]), roles={"all": ["*"]}))
    await authz.install()
    await authz.grant_many([("u", "all", f"a:{key}") for key in (kept, gone)])
    await db.execute(f"ALTER TABLE t DISABLE TRIGGER USER; DELETE FROM t WHERE id = '{gone}'")
    await authz.install()
    assert [grant.object for grant in await authz.grants()] == [f"a:{kept}"]

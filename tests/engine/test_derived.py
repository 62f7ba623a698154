"""The promises of freshness, for access that is read from the application's tables."""

import math

import pytest
from aiocache import RedisCache

from asgi_hauth import ConfigurationError, NotInstalled, Principal
from asgi_hauth.authorizer import runtimes_of
from asgi_hauth.core.clock import now
from asgi_hauth.engine import shared_cache
from asgi_hauth.postgres.drivers import asyncpg as database
from asgi_hauth.postgres.statements import Statements

from ..studio import MEMBER_VIEWS, MODEL, OUTSIDER_VIEWS, OWNER_EDITS, SUPERUSER_EDITS, TEAM_EDITS
from ..workers import running_workers
from .servers import RedisServer, pgbouncer_before
from .test_redis import settle
from .waiting import LONG_LEASE, is_cached, logged, promptly, until, warm

# aiocache closes its client through a call that redis has deprecated.
pytestmark = pytest.mark.filterwarnings("ignore:Call to deprecated close")

# In turn. Each has the question whose answer it turns round, and that answer afterwards.
CHANGES = [
    ("UPDATE projects SET archived = true", OWNER_EDITS, False),
    ("UPDATE projects SET archived = false", OWNER_EDITS, True),
    ("UPDATE projects SET deletion = '{}'", MEMBER_VIEWS, False),
    ("UPDATE projects SET deletion = NULL", MEMBER_VIEWS, True),
    ("UPDATE projects SET owner_id = 'oleg'", OWNER_EDITS, False),
    ("UPDATE projects SET visibility = 'public'", OUTSIDER_VIEWS, True),
    ("UPDATE projects SET visibility = 'private'", MEMBER_VIEWS, False),
    ("UPDATE projects SET visibility = 'internal'", MEMBER_VIEWS, True),
    ("UPDATE memberships SET user_id = 'bob'", MEMBER_VIEWS, False),
    ("UPDATE memberships SET until = now()", OUTSIDER_VIEWS, False),
    ("INSERT INTO memberships VALUES (1, 'ann', 'member')", MEMBER_VIEWS, True),
    ("DELETE FROM users WHERE name = 'ann'", MEMBER_VIEWS, False),
    ("UPDATE users SET is_superuser = false", SUPERUSER_EDITS, False),
    ("UPDATE project_teams SET team_id = 2", TEAM_EDITS, False),
    ("INSERT INTO team_members VALUES (2, 'tom')", TEAM_EDITS, True),
    ("DELETE FROM team_members", TEAM_EDITS, False),
    (
        "INSERT INTO team_members SELECT 2, generate_series(1, 600)::text UNION SELECT 2, 'tom'",
        TEAM_EDITS,
        True,
    ),
    ("TRUNCATE project_teams", TEAM_EDITS, False),
]
SUSPEND = "UPDATE memberships SET suspended = true"
CHANNEL = Statements("hauth").channel
UPDATED = f'"!{CHANNEL}_source_2_updated"'


def swap(table, column, kind):
    return f"""
        ALTER TABLE {table} ADD fresh {kind}; UPDATE {table} SET fresh = {column};
        CREATE INDEX ON {table} (fresh);
        ALTER TABLE {table} RENAME {column} TO former; ALTER TABLE {table} RENAME fresh TO {column}"""


def hide_rows(table):
    return f"ALTER TABLE {table} ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY"


REPAIRED = {
    "condition swapped": swap("memberships", "suspended", "boolean"),
    "subject swapped": swap("memberships", "user_id", "text"),
    "flag swapped": swap("projects", "archived", "boolean"),
    "flag made again": "ALTER TABLE projects DROP archived CASCADE, ADD archived boolean",
    "table replaced": """
        CREATE TABLE fresh (LIKE memberships INCLUDING ALL); INSERT INTO fresh TABLE memberships;
        DROP TABLE memberships; ALTER TABLE fresh RENAME TO memberships""",
    "trigger dropped": f"DROP TRIGGER {UPDATED} ON memberships",
    "trigger disabled": "ALTER TABLE memberships DISABLE TRIGGER USER",
    "trigger narrowed": f"""
        CREATE OR REPLACE TRIGGER {UPDATED} AFTER UPDATE ON memberships FOR EACH ROW
        WHEN (OLD.role <> NEW.role) EXECUTE FUNCTION hauth.source_2()""",
    "trigger function": """
        CREATE OR REPLACE FUNCTION hauth.source_2() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER
        SET search_path = pg_catalog, pg_temp AS 'BEGIN RETURN NULL; END'""",
    "shared function": """
        CREATE OR REPLACE FUNCTION hauth.announce_source_subjects(subjects text[]) RETURNS void
        LANGUAGE sql AS ''""",
}
REFUSED = {
    "CREATE TABLE guests () INHERITS (memberships)": "'memberships' is part of",
    "ALTER TABLE projects RENAME archived TO frozen": "Unknown column 'archived'",
    "ALTER TYPE visibility RENAME VALUE 'private' TO 'secret'": "Unknown label 'private'",
    hide_rows("projects"): 'can hide rows of "public"."projects"',
    hide_rows("tasks"): 'can hide rows of "public"."tasks"',
}


@pytest.fixture
def writer(studio):
    return studio


@pytest.fixture
async def reader(writer, authorizers):
    authorizer = authorizers(MODEL, lease=LONG_LEASE)
    await warm(authorizer, MEMBER_VIEWS)
    return authorizer


@pytest.fixture
def change(writer, db):
    async def run(text):
        await db.execute(text)
        async with promptly():
            await writer.sync()

    return run


@pytest.mark.parametrize("between", ["nothing", "redis", "pgbouncer"])
async def test_other_processes_honour_each_change_after_sync(between, change, stack, dsn, tmp_path):
    options = {"model": "tests.studio:MODEL", "lease": LONG_LEASE, "listen_dsn": dsn}
    target = await stack.enter_async_context(pgbouncer_before(dsn)) if between == "pgbouncer" else dsn
    if between == "redis":
        server = RedisServer(tmp_path)
        stack.callback(server.stop)
        await server.start()
        options["redis_port"] = server.port
    workers = await stack.enter_async_context(running_workers(target, 2, **options))
    for text, question, allowed in CHANGES:
        for worker in workers:
            await warm(worker, question, not allowed)
        await change(text)
        assert [await worker.check(*question) for worker in workers] == [allowed] * 2, text


async def test_change_is_honoured_without_sync_and_leaves_the_rest_cached(reader, db):
    await warm(reader, TEAM_EDITS)
    await db.execute(f"{SUSPEND}; UPDATE projects SET owner_id = NULL WHERE id = 1")
    await warm(reader, MEMBER_VIEWS, expected=False)
    assert await is_cached(reader, TEAM_EDITS)


async def test_new_owner_makes_an_entry_in_redis_stale(change, authorizers, redis, stack, db, monkeypatch):
    monkeypatch.setattr(shared_cache, "PATIENCE_SECONDS", 10)
    cache = RedisCache(endpoint="127.0.0.1", port=redis.port)
    stack.push_async_callback(cache.close)
    first, second, third, late = (authorizers(MODEL, cache=cache, lease=LONG_LEASE) for _ in range(4))
    for worker in first, second, third:
        await worker.connect()
    await settle(db)
    assert await first.check(*OWNER_EDITS)
    await until(lambda: cache.raw("dbsize"))
    assert await second.check(*OWNER_EDITS)
    assert (await second.status()).shared_hits == 1
    await change("UPDATE projects SET owner_id = 'oleg' WHERE id = 1")
    assert [await worker.check(*OWNER_EDITS) for worker in (late, third, second, first)] == [False] * 4


async def test_miss_takes_one_round_trip_and_a_warm_check_none(writer, authorizers, proxy, dsn, monkeypatch):
    # Each connection prepares a statement on first use, which is a round trip of its own.
    monkeypatch.setattr(database, "POOL_SIZE", 1)
    async with authorizers(MODEL, proxy.dsn, listen_dsn=dsn, lease=LONG_LEASE) as watched:
        await watched.connect()
        for number, entity in enumerate(["task", "task", "project"]):
            await watched.check(f"user-{number}", "view", f"{entity}:{900 + number}")
        for question in OWNER_EDITS, TEAM_EDITS:
            before = proxy.requests_sent
            for _ in range(3):
                assert await watched.check(*question)
                assert proxy.requests_sent == before + 1


@pytest.mark.parametrize("name", REPAIRED)
async def test_ddl_that_blinds_the_triggers_is_noticed_and_repaired(
    name, writer, reader, change, authorizers
):
    await change(REPAIRED[name])
    assert not (await reader.status()).lease_held
    assert "triggers" in {finding.kind for finding in await writer.diagnose()}
    with pytest.raises(NotInstalled):
        await authorizers(MODEL).connect()
    await writer.install()
    assert await writer.diagnose() == []
    for question in MEMBER_VIEWS, OWNER_EDITS:
        await warm(reader, question)
    await change(f"{SUSPEND}; UPDATE projects SET archived = true")
    assert not await reader.check(*MEMBER_VIEWS)
    assert not await reader.check(*OWNER_EDITS)


@pytest.mark.parametrize(("ddl", "named"), REFUSED.items(), ids=REFUSED.values())
async def test_ddl_that_cannot_be_repaired_is_refused_by_name(ddl, named, writer, reader, change, caplog):
    await change(ddl)
    await until(lambda: logged(caplog, named))
    for call in writer.install, lambda: reader.check(*MEMBER_VIEWS):
        with pytest.raises(ConfigurationError, match=named):
            await call()
    assert any(named in finding.problem for finding in await writer.diagnose())


async def test_exchanged_enum_labels_are_honoured(authorizers, pools, dsn, change):
    # One connection, so that the statement that it has prepared is the one to be used afterwards.
    reader = authorizers(MODEL, await pools(), listen_dsn=dsn, lease=LONG_LEASE)
    await reader.connect()
    await warm(reader, MEMBER_VIEWS)
    rename = "ALTER TYPE visibility RENAME VALUE '{}' TO '{}';".format
    await change(rename("private", "x") + rename("internal", "private") + rename("x", "internal"))
    await until(lambda: lease_held(reader))
    assert not await reader.check(*MEMBER_VIEWS)


async def lease_held(worker):
    return (await worker.status()).lease_held


async def test_new_expression_of_a_generated_condition_empties_the_cache(writer, reader, change, db):
    if db.get_server_version().major < 17:
        pytest.skip("SET EXPRESSION came with PostgreSQL 17.")
    generate = "ADD suspended boolean GENERATED ALWAYS AS (false) STORED"
    await change(f"ALTER TABLE memberships DROP suspended CASCADE, {generate}")
    await writer.install()
    await warm(reader, MEMBER_VIEWS)
    await change("ALTER TABLE memberships ALTER suspended SET EXPRESSION AS (true)")
    assert not await reader.check(*MEMBER_VIEWS)
    await warm(reader, MEMBER_VIEWS, expected=False)


async def test_routine_ddl_leaves_the_cache_alone(writer, reader, change):
    for ddl in (
        "ALTER TABLE users ADD age int",
        "CREATE INDEX ON memberships (role)",
        "VACUUM FULL memberships",
    ):
        await change(ddl)
        assert await is_cached(reader, MEMBER_VIEWS), ddl


@pytest.mark.parametrize("table", ["memberships", "orgs"])
async def test_policy_that_can_only_deny_stops_caching(table, writer, reader, change, caplog):
    await change(hide_rows(table))
    await until(lambda: logged(caplog, "row-level security can hide rows"))
    await writer.install()
    assert [finding.kind for finding in await writer.diagnose()] == ["row-security"]
    assert await reader.check(*OWNER_EDITS)
    assert not await reader.check(*MEMBER_VIEWS)
    assert not await lease_held(reader)


async def test_uncached_worker_refuses_while_a_policy_can_hide_a_forbid(authorizers, pools, db):
    uncached = authorizers(MODEL, await pools())
    assert await uncached.check(*SUPERUSER_EDITS)
    await db.execute(f"UPDATE projects SET archived = true; {hide_rows('projects')}")
    with pytest.raises(ConfigurationError, match="would escape Forbid"):
        await uncached.check(*SUPERUSER_EDITS)
    await db.execute("CREATE POLICY ours ON projects USING (true)")
    assert await uncached.check(*MEMBER_VIEWS)
    assert not await uncached.check(*SUPERUSER_EDITS)


@pytest.mark.parametrize("repeats", [50, 150])  # within the cache's limit for one subject, and past it
async def test_rows_that_repeat_a_grant_count_once_and_crowd_out_no_other(authorizers, change, repeats):
    await change(f"""
        INSERT INTO project_teams SELECT 3, 1 FROM generate_series(1, {repeats});
        INSERT INTO project_teams VALUES (2, 1)""")
    worker = authorizers(MODEL, cache_size=400)
    assert await worker.check("tom", "edit", "project:2")
    facts = await (await runtimes_of(worker).opened()).facts(Principal("tom"), ["project:3"], now())
    assert facts.subjects["members:team:1"].grants["project:3"] == (("editor", math.inf),)

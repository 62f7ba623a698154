"""Installing a model that reads access from the application's tables, and what `diagnose` says of it."""

import uuid
from urllib.parse import urlsplit

import asyncpg
import pytest

from asgi_hauth import (
    ConfigurationError,
    FromColumn,
    FromRow,
    FromTable,
    Group,
    Members,
    Not,
    NotInstalled,
)

from ..databases import dsn_for
from ..engine.waiting import logged, promptly
from ..studio import ACCESS, MEMBER_VIEWS, MODEL, PLAIN_MODEL, SUPERUSERS, TABLES, model

SOURCE_TRIGGERS = "SELECT count(*) FROM pg_trigger WHERE tgname LIKE '!hauth%source%'"
ODD_COLUMNS = """
CREATE DOMAIN mood AS visibility; CREATE DOMAIN rank AS integer CHECK (VALUE > 0) CHECK (VALUE <> 7);
CREATE DOMAIN code AS varchar(2); CREATE TYPE pair AS (a int, b int);
ALTER TABLE projects ADD small smallint, ADD short varchar(3), ADD badge uuid, ADD price numeric,
    ADD mood mood, ADD rank rank, ADD code code, ADD pair pair, ADD day timestamp;
CREATE VIEW seen AS TABLE memberships;
CREATE TABLE parted (LIKE memberships) PARTITION BY LIST (org_id);
"""


def private(**when):
    return {"project": {"private": when}}


def shares(table="projects", **options):
    options = {"object": "org_id", "subject": "owner_id", "role": "viewer", **options}
    return {"org": {"grants": [FromTable(table, **options)]}}


def on_project(source):
    return {"team": ACCESS["team"], "project": {"grants": [source]}}


MISTAKES = {
    "table 'membership' does not exist": shares("membership"),
    "'seen' is a view": shares("seen"),
    "'parted' is partitioned": shares("parted"),
    "Unknown column 'archivd' in table 'projects'. Did you mean 'archived'": private(archivd=True),
    "Unknown column 'user'": {"team": {"members": Members("team_members", object="team_id", user="user")}},
    "'price' is numeric. For an id": on_project(FromColumn("price", role="viewer")),
    "'archived' is boolean. For an id": shares(subject="archived"),
    "'badge' is uuid, but the key of 'org' is integer": shares(object="badge"),
    "'note' is text, but the key of 'team'": on_project(FromColumn("note", role="viewer", members_of="team")),
    "'day' is timestamp without time zone. For expires=": shares(expires="day"),
    "cannot hold 1: it is boolean": private(archived=1),
    "cannot hold True: it is smallint": private(small=True),
    "cannot hold '1': it is smallint": private(small="1"),
    "cannot hold 32768: it is smallint": private(small=[-32768, 32767, 32768]),
    "cannot hold 5: it is text": shares(when={"note": Not(5)}),
    "cannot hold 'four': it takes at most 3": private(short=["äöü", "four"]),
    "cannot hold 'abc': it takes at most 2": private(code="abc"),
    "Unknown label 'privat' of visibility. Did you mean 'private'": private(visibility="privat"),
    "Unknown label 'admin'": shares(role=None, role_column="visibility", roles={"admin": "admin"}),
    "cannot hold '12': it is uuid": private(badge=[uuid.UUID(int=1), str(uuid.UUID(int=2)), "12"]),
    "cannot hold 7: its domain's constraint": private(rank=[1, 7]),
    "'price' is numeric, and only": private(price=1),
    "'mood' is a domain over an enum": private(mood="public"),
    "'pair' is composite": private(pair=None),
    "members of 'team:01'": on_project(
        FromRow(Group("members", of="team:01"), role="viewer", when={"id": 1})
    ),
}


async def test_each_mistake_is_named_by_install_start_and_diagnose(db, authorizers):
    await db.execute(TABLES + ODD_COLUMNS)
    await authorizers(PLAIN_MODEL).install()
    for named, access in MISTAKES.items():
        authz = authorizers(model(**access))
        for call in authz.install, authz.connect:
            with pytest.raises(ConfigurationError) as caught:
                await call()
            [problem] = str(caught.value).splitlines()
            assert named in problem
        assert any(named in finding.problem for finding in await authz.diagnose())
        await authz.close()


async def test_all_mistakes_are_named_at_once(db, authorizers):
    await db.execute(TABLES + "DROP TABLE tasks")
    wrong = model(**private(archived=1, visibility="x"), **shares(subject="who", expires="note"))
    with pytest.raises(ConfigurationError) as caught:
        await authorizers(wrong).install()
    assert len(str(caught.value).splitlines()) == 5


async def test_ids_need_a_collation_that_is_exact_and_fits_the_key(db, authorizers):
    await db.execute(f"""{TABLES} ALTER TABLE teams ALTER id TYPE text COLLATE "C";
        ALTER TABLE team_members ALTER team_id TYPE text COLLATE "POSIX" """)
    authz = authorizers(model(team=ACCESS["team"]))
    with pytest.raises(ConfigurationError, match="'team_id' and the key of 'team' have different collations"):
        await authz.install()
    try:
        await db.execute("CREATE COLLATION loose (provider = icu, locale = 'und', deterministic = false)")
    except asyncpg.FeatureNotSupportedError:
        return  # a server without ICU has no such collations
    await db.execute("ALTER TABLE team_members ALTER user_id TYPE text COLLATE loose")
    with pytest.raises(ConfigurationError, match="'user_id' has a nondeterministic collation"):
        await authz.install()


async def test_subject_that_no_trigger_can_read_is_refused(db, authorizers):
    if db.get_server_version().major < 18:
        pytest.skip("Virtual columns came with PostgreSQL 18.")
    await db.execute(TABLES + "ALTER TABLE projects ADD who text GENERATED ALWAYS AS (lower(note)) VIRTUAL")
    with pytest.raises(ConfigurationError, match="'who' is virtual"):
        await authorizers(model(**shares(subject="who"))).install()


async def test_worker_needs_all_that_its_model_reads_to_be_watched(db, authorizers, dsn):
    await db.execute(TABLES)
    await authorizers(model(**shares(when={"note": "a"}))).install()
    newer = [private(archived=True), shares(subject="note"), shares(when={"archived": True})]
    async with asyncpg.create_pool(dsn, min_size=1, max_size=1) as pool:
        for access in [*newer, {"team": ACCESS["team"]}]:
            for database in dsn, pool:
                async with authorizers(model(**access), database) as worker:
                    with pytest.raises(NotInstalled, match="not installed as the model has it"):
                        await worker.check(*MEMBER_VIEWS)
                    assert "error" in {finding.severity for finding in await worker.diagnose()}


async def test_only_prune_and_uninstall_take_away_what_a_newer_model_watches(studio, authorizers, db):
    older = authorizers(model(**shares("memberships", subject="note")))
    await older.install()
    assert await studio.diagnose() == []
    assert sum("has our triggers" in finding.problem for finding in await older.diagnose()) == 3
    await older.install(prune=True)
    assert await db.fetchval(SOURCE_TRIGGERS) == 4
    assert await db.fetchval("SELECT watched FROM hauth.sources") == ["note", "org_id"]
    assert await db.fetchval("SELECT watched FROM hauth.entities WHERE name = 'project'") == ["org_id"]
    with pytest.raises(NotInstalled):
        await authorizers(MODEL).connect()
    await older.uninstall()
    assert await db.fetchval(SOURCE_TRIGGERS) == 0
    assert await db.fetchval("SELECT to_regnamespace('hauth')") is None


async def test_script_has_it_all_and_a_repeat_locks_nothing(db, other_db, authorizers):
    await db.execute(TABLES)
    authz = authorizers(MODEL)
    await db.execute(authz.install_script())
    assert await authz.diagnose() == []
    state = await db.fetchval("TABLE hauth.trigger_state")
    async with other_db.transaction(), promptly():
        await other_db.execute("LOCK users, projects, memberships, team_members IN ROW EXCLUSIVE MODE")
        await authz.install()
        await authz.install(prune=True)
    assert await db.fetchval("TABLE hauth.trigger_state") == state


async def test_script_names_a_column_that_is_not_there(db, authorizers):
    await db.execute(TABLES)
    with pytest.raises(asyncpg.PostgresError, match="projects has no column who"):
        await db.execute(authorizers(model(**shares(subject="who"))).install_script())


async def test_missing_indexes_are_reported_with_their_cure(studio, db, caplog):
    await db.execute("""DROP INDEX projects_owner_id_idx, memberships_user_id_idx, team_members_user_id_idx,
        project_teams_project_id_idx""")
    await studio.install()
    assert len(logged(caplog, "has no index")) == 4
    findings = await studio.diagnose()
    assert [finding.kind for finding in findings] == ["index"] * 4
    for finding in findings:
        await db.execute(finding.sql)
    assert await studio.diagnose() == []


async def test_rows_that_give_nothing_or_name_nothing_are_reported(studio, db):
    await db.execute("""
        INSERT INTO memberships
        VALUES (1, 'bob', 'Admin', false), (1, 'sue', 'banned', true), (9, 'sue', NULL, false);
        INSERT INTO project_teams VALUES (1, 8), (NULL, NULL)""")
    unmapped, no_org, no_team = await studio.diagnose()
    assert (unmapped.kind, no_org.kind, no_team.kind) == ("unmapped", "dangling", "dangling")
    assert unmapped.problem.endswith("give nothing: 'Admin'.")
    assert "'org:9'" in no_org.problem
    assert "'team:8'" in no_team.problem


async def test_reported_privileges_are_enough_to_check_and_delegate(
    studio, authorizers, superuser, server_dsn, dsn
):
    role = f"worker_{uuid.uuid4().hex}"
    await superuser.execute(f"""
        CREATE ROLE {role} LOGIN PASSWORD 'secret'; GRANT SELECT ON memberships TO {role};
        GRANT USAGE ON SCHEMA hauth TO {role}; GRANT USAGE ON ALL SEQUENCES IN SCHEMA hauth TO {role};
        GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA hauth TO {role}""")
    try:
        async with authorizers(MODEL, dsn_for(server_dsn, urlsplit(dsn).path[1:], role, "secret")) as worker:
            findings = await worker.diagnose()
            assert [finding.kind for finding in findings] == ["privileges"] * 8
            assert sum("may not lock" in finding.problem for finding in findings) == 1
            for finding in findings:
                await superuser.execute(finding.sql)
            assert await worker.diagnose() == []
            assert await worker.acting_as("sue").grant("bob", "viewer", "project:1")
            assert await worker.check("bob", "view", "task:1")
    finally:
        await superuser.execute(f"DROP OWNED BY {role}; DROP ROLE {role}")


async def test_triggers_restored_without_their_rows_are_put_right(studio, authorizers, db):
    await db.execute(
        "UPDATE hauth.sources SET number = number + 10; UPDATE hauth.sources SET number = 15 - number"
    )
    with pytest.raises(NotInstalled):
        await authorizers(MODEL).connect()
    await studio.install()
    assert await studio.diagnose() == []
    assert await db.fetchval(SOURCE_TRIGGERS) == 16
    await db.execute("DELETE FROM hauth.sources")
    await authorizers(model([SUPERUSERS])).install()
    assert await db.fetchval(SOURCE_TRIGGERS) == 4

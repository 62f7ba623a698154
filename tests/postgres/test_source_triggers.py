"""What the triggers announce when the application changes owners, flags, grants and members."""

import re
import uuid

import pytest

from asgi_hauth import Forbid, FromColumn, FromTable, Members, Not
from asgi_hauth.postgres.statements import Statements

from ..studio import MEMBERSHIPS, TABLES, model

REPLICA = "SET LOCAL session_replication_role = replica;"
ANN, BOB = "s:user:ann", "s:user:bob"
MANY_MEMBERS = "INSERT INTO team_members SELECT 2, 'u' || n FROM generate_series({}, {}) n;"
LONG_TEXT = "repeat('é', 5000)"

ANNOUNCED = {
    "INSERT INTO projects VALUES (9, 1, 'bob')": set(),
    "UPDATE projects SET note = 'x', owner_id = owner_id": set(),
    "UPDATE users SET last_login = now()": set(),
    "UPDATE memberships SET note = 'x', role = role": set(),
    "DELETE FROM team_members WHERE false": set(),
    "UPDATE projects SET owner_id = 'bob' WHERE id = 1": {"o:project:1"},
    "UPDATE projects SET visibility = 'private' WHERE id = 2": {"o:project:2"},
    "UPDATE projects SET archived = NULL WHERE id = 2": {"o:project:2"},
    "UPDATE projects SET deletion = 'null' WHERE id = 2": {"o:project:2"},
    f"UPDATE projects SET owner_id = {LONG_TEXT} WHERE id = 2": {"o:project:2"},
    "INSERT INTO memberships VALUES (2, 'bob')": {BOB},
    "UPDATE memberships SET user_id = 'bob'": {ANN, BOB},
    "UPDATE memberships SET org_id = 2": {ANN},
    "UPDATE memberships SET role = 'admin'": {ANN},
    "UPDATE memberships SET suspended = true": {ANN},
    "UPDATE memberships SET until = now()": {ANN},
    """INSERT INTO memberships VALUES (1, 'ann'), (1, 'bob')
       ON CONFLICT (org_id, user_id) DO UPDATE SET role = 'admin'""": {ANN, BOB},
    "DELETE FROM memberships": {ANN},
    "WITH gone AS (DELETE FROM memberships RETURNING *) INSERT INTO team_members SELECT 1, 'bob'": {ANN, BOB},
    "UPDATE users SET is_superuser = true WHERE name = 'bob'": {BOB},
    "UPDATE project_teams SET team_id = 2": {"s:members:team:1", "s:members:team:2"},
    "UPDATE team_members SET user_id = NULL": {"s:user:tom"},
    "INSERT INTO team_members VALUES (1, NULL)": set(),
    f"INSERT INTO team_members VALUES (1, {LONG_TEXT}), (1, 'bob')": {BOB},
    f"UPDATE team_members SET user_id = {LONG_TEXT}": {"s:user:tom"},
    "INSERT INTO team_members VALUES (1, repeat('x', 1024))": {f"s:user:{'x' * 1024}"},
    "INSERT INTO team_members VALUES (1, E'a:\\'\\n')": {"s:user:a:'\n"},
    "TRUNCATE team_members": {"S:"},
    "SAVEPOINT s; TRUNCATE team_members; ROLLBACK TO s; DELETE FROM memberships": {ANN},
    "INSERT INTO team_members SELECT n, 'bob' FROM generate_series(1, 2000) n": {BOB},
    MANY_MEMBERS.format(1, 500): {f"s:user:u{n}" for n in range(1, 501)},
    MANY_MEMBERS.format(1, 501): {"S:"},
}


@pytest.fixture
async def announced(superuser):
    """Runs SQL in a transaction, and gives its notifications without their transaction ids."""
    heard = []
    await superuser.add_listener(Statements("hauth").channel, lambda *args: heard.append(args[-1]))

    async def run(change):
        await superuser.execute("SELECT 1")
        heard.clear()
        async with superuser.transaction():
            await (superuser.execute(change) if isinstance(change, str) else change(superuser))
        await superuser.execute("SELECT 1")
        return {re.sub(r"^([oe])[0-9]+", r"\1", payload) for payload in heard}

    return run


@pytest.mark.parametrize("setting", ["", REPLICA], ids=["origin", "replica"])
async def test_each_statement_announces_just_what_it_changes(studio, announced, db, setting):
    tables = ["users", "projects", "memberships", "team_members", "project_teams"]
    await db.execute("".join(f"CREATE TABLE was_{name} AS TABLE {name};" for name in tables))
    reset = "".join(f"DELETE FROM {name}; INSERT INTO {name} TABLE was_{name};" for name in tables)
    for change, expected in ANNOUNCED.items():
        assert await announced(setting + change) == expected, change
        await db.execute(reset)


async def test_copy_and_cascades_are_announced(studio, announced, authorizers):
    # Without the trigger on users, which would name the same subjects.
    await authorizers(model(org={"grants": [MEMBERSHIPS]})).install(prune=True)
    rows = [(2, "bob")]
    columns = ["org_id", "user_id"]
    assert await announced(
        lambda db: db.copy_records_to_table("memberships", records=rows, columns=columns)
    ) == {BOB}
    assert await announced("UPDATE users SET name = 'cy' WHERE name = 'ann'") == {ANN, "s:user:cy"}
    assert await announced("DELETE FROM users WHERE name = 'bob'") == {BOB}
    assert await announced("TRUNCATE users CASCADE") == {"S:"}


async def test_each_branch_of_a_merge_is_announced(studio, announced, db):
    if db.get_server_version().major < 15:
        pytest.skip("MERGE came with PostgreSQL 15.")
    await db.execute("INSERT INTO team_members VALUES (1, 'ann'), (1, 'stays')")
    merge = """
        MERGE INTO team_members USING (VALUES ('ann'), ('bob'), ('tom')) given (name) ON user_id = name
        WHEN MATCHED AND name = 'ann' THEN DELETE WHEN MATCHED THEN UPDATE SET team_id = 2
        WHEN NOT MATCHED THEN INSERT VALUES (1, name)"""
    assert await announced(merge) == {ANN, BOB, "s:user:tom"}


async def test_change_by_a_before_trigger_is_announced(studio, announced, db):
    await db.execute("""
        CREATE FUNCTION to_bob() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            RETURN jsonb_populate_record(NEW, '{"user_id": "bob", "owner_id": "bob"}'); END $$;
        CREATE TRIGGER t BEFORE INSERT OR UPDATE ON team_members FOR EACH ROW EXECUTE FUNCTION to_bob();
        CREATE TRIGGER t BEFORE UPDATE ON projects FOR EACH ROW EXECUTE FUNCTION to_bob()""")
    assert await announced("UPDATE team_members SET note = 'x'") == {"s:user:tom", BOB}
    assert await announced("INSERT INTO team_members VALUES (1, 'ann')") == {BOB}
    assert await announced("UPDATE projects SET note = 'x' WHERE id = 1") == {"o:project:1"}


async def test_updates_are_counted_by_subject_and_not_by_row(studio, announced, db):
    await db.execute("INSERT INTO team_members SELECT 2, 'bob' FROM generate_series(1, 600)")
    assert await announced("UPDATE team_members SET team_id = 3 WHERE team_id = 2") == {BOB}
    await db.execute(MANY_MEMBERS.format(1, 2000))
    heard = await announced("UPDATE team_members SET team_id = 3 WHERE team_id = 2")
    assert "S:" in heard
    assert len(heard) == 501


async def test_table_can_be_an_entitys_and_be_read_by_several_sources(db, authorizers, announced):
    await db.execute(TABLES + "ALTER TABLE projects ADD subject integer, ADD changed text")
    leads = FromTable("public.projects", object="org_id", subject="subject", members_of="team", role="viewer")
    several = model(
        org={"grants": [leads, FromTable("projects", object="org_id", subject="owner_id", role="viewer")]},
        team={"members": Members("projects", object="subject", user="changed")},
        project={"grants": [FromColumn("owner_id", role="editor")]},
    )
    await authorizers(several).install(prune=True)
    subjects = {ANN, BOB, "s:members:team:2"}
    insert = "INSERT INTO projects (id, owner_id, subject, changed) VALUES (9, 'ann', 2, 'bob')"
    assert await announced(insert) == subjects
    assert await announced("UPDATE projects SET org_id = 2 WHERE id = 9") == {*subjects, "o:project:9"}
    assert await announced("DELETE FROM projects WHERE id = 9") == {*subjects, "o:project:9"}


@pytest.mark.parametrize("kind", ["STORED", "VIRTUAL"])
async def test_generated_columns_and_domains_are_watched(kind, db, authorizers, announced):
    if kind == "VIRTUAL" and db.get_server_version().major < 18:
        pytest.skip("Virtual columns came with PostgreSQL 18.")
    added = f"ADD big boolean GENERATED ALWAYS AS (length(note) > 3) {kind}, ADD mood mood, ADD code code"
    await db.execute(f"""{TABLES} CREATE DOMAIN mood AS visibility; CREATE DOMAIN code AS varchar(3);
        ALTER TABLE tasks {added}; ALTER TABLE team_members {added}""")
    when = {"big": True, "mood": Not(None), "code": "a"}
    members = Members("team_members", object="team_id", user="user_id", when=when)
    await authorizers(model(team={"members": members}, task={"forbid": [Forbid(["*"], when=when)]})).install()
    for table, expected in [("tasks", "o:task:1"), ("team_members", "s:user:tom")]:
        for setting in ["note = 'a'", "note = 'long'", "mood = 'public'", "code = 'a'", "code = 'b'"]:
            assert await announced(f"UPDATE {table} SET {setting}") == {expected}, setting
        assert await announced(f"UPDATE {table} SET note = 'longer'") == set()


async def test_new_owner_is_no_change_of_key(studio, db):
    await studio.grant("bob", "viewer", "project:1")
    before = await studio.history()
    await db.execute("UPDATE projects SET owner_id = 'ann'")
    assert await studio.history() == before
    assert await studio.check("bob", "view", "project:1")


async def test_role_with_no_rights_on_our_schema_can_write(studio, announced, superuser):
    role = f"app_{uuid.uuid4().hex}"
    await superuser.execute(
        f"CREATE ROLE {role}; GRANT INSERT, UPDATE, DELETE, TRUNCATE ON team_members TO {role}"
    )
    try:
        for change, expected in {
            "UPDATE team_members SET team_id = 2": "s:user:tom",
            "DELETE FROM team_members": "s:user:tom",
            "INSERT INTO team_members VALUES (1, 'bob')": BOB,
            "TRUNCATE team_members": "S:",
        }.items():
            assert await announced(f"SET LOCAL ROLE {role}; {change}") == {expected}
    finally:
        await superuser.execute(f"DROP OWNED BY {role}; DROP ROLE {role}")


async def test_writes_go_on_after_the_subjects_column_is_renamed(studio, announced):
    await announced("UPDATE team_members SET team_id = 2; ALTER TABLE team_members RENAME user_id TO who")
    for change in ["INSERT INTO team_members VALUES (1, 'bob')", "UPDATE team_members SET team_id = 3"]:
        assert await announced(change) == {"S:"}

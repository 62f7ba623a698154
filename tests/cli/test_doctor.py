import pytest

from asgi_hauth import Entity, Model

from .. import company

UNSEEN_DELETE = """
ALTER TABLE warehouses DISABLE TRIGGER USER; DELETE FROM warehouses WHERE id = 1;
ALTER TABLE warehouses ENABLE TRIGGER USER
"""


async def kinds(authorizer):
    return [(finding.severity, finding.kind) for finding in await authorizer.diagnose()]


async def test_command_prints_each_fix_and_fails_on_errors_only(hauth, authz, db):
    await db.execute("DROP INDEX warehouses_branch_id_idx")
    assert "CREATE INDEX CONCURRENTLY" in (await hauth("doctor")).stdout
    await db.execute("ALTER TABLE branches DISABLE TRIGGER USER; DROP FUNCTION hauth.moved_2 CASCADE")
    printed = (await hauth("doctor", status=1)).stdout
    for text in ("is disabled", "is missing", "Fix: Run `hauth install`.", "1 error, 1 warning"):
        assert text in printed
    await hauth("install")
    assert [finding["kind"] for finding in await hauth.json("doctor")] == ["index"]


@pytest.mark.parametrize(
    ("damage", "expected"),
    [
        ("DROP INDEX warehouses_branch_id_idx", [("warning", "index")]),
        ("ALTER TABLE hauth.grants DISABLE TRIGGER deleted", [("error", "triggers")]),
        ("REVOKE UPDATE ON warehouses FROM CURRENT_USER", [("error", "privileges")]),
        ("REVOKE SELECT ON warehouses FROM CURRENT_USER", [("error", "privileges")]),
        (UNSEEN_DELETE, [("error", "orphans"), ("warning", "triggers")]),
    ],
)
async def test_suggested_sql_cures_the_fault_and_spares_other_grants(authz, db, damage, expected):
    await authz.grant_many([("ann", "full-access", "warehouse:1"), ("bob", "full-access", "warehouse:2")])
    await db.execute(damage)
    findings = await authz.diagnose()
    assert [(finding.severity, finding.kind) for finding in findings] == expected
    for finding in findings:
        await db.execute(finding.sql)
    assert await authz.diagnose() == []
    assert await authz.grants(subject="bob")


async def test_missing_table_installation_and_own_trigger(authorizers, db):
    authorizer = authorizers()
    assert await kinds(authorizer) == [("error", "model")] * 3
    await db.execute(company.TABLES)
    assert await kinds(authorizer) == [("error", "installation")]
    await authorizer.install()
    await db.execute("DROP TRIGGER changed ON hauth.roles")
    assert await kinds(authorizer) == [("error", "triggers")]
    await db.execute("DELETE FROM hauth.migrations; INSERT INTO hauth.migrations VALUES (0)")
    assert "older" in (await authorizer.diagnose())[0].problem


async def test_every_difference_from_the_model_is_named(authz, authorizers, db):
    await authz.set_role("clerk", ["department.view"])
    await db.execute(
        "ALTER TABLE warehouses ADD hub_id bigint UNIQUE; CREATE TABLE sites (id int PRIMARY KEY)"
    )
    changed = authorizers(
        Model(
            Entity("branch", table="sites", actions=[]),
            Entity("site", table="sites", actions=[]),
            Entity(
                "warehouse", table="warehouses", parent={"warehouse": "hub_id"}, actions=["view", "count"]
            ),
            roles={"full-access": ["grant"], "counter": ["warehouse.count"]},
        )
    )
    problems = "\n".join(finding.problem for finding in await changed.diagnose())
    for text in (
        "'branch' was installed on another table",
        "'site' is not installed",
        "'department' is installed, but",
        "'hub_id', which the triggers do not watch",
        "without 'count'",
        "with 'branch', 'create', 'issue', 'receive', which the model no longer",
        "'counter' is not installed",
        "'full-access' was installed with other actions",
        "'warehouse-keeper' is installed, but",
        "'clerk' holds 'department.view'",
    ):
        assert text in problems
    await changed.install(prune=True)
    await changed.delete_role("clerk")
    assert await changed.diagnose() == []


async def test_row_security_is_reported_and_hidden_rows_are_no_orphans(authz, db):
    await authz.grant("ann", "full-access", "branch:5")
    hidden = [("error", "row-security")]
    await db.execute("ALTER TABLE branches ENABLE ROW LEVEL SECURITY")
    assert await kinds(authz) == []  # the owner is exempt
    await db.execute(
        "ALTER TABLE branches FORCE ROW LEVEL SECURITY; CREATE POLICY few ON branches USING (id = 4)"
    )
    assert await kinds(authz) == hidden
    await db.execute("CREATE POLICY reads ON branches FOR SELECT USING (true)")
    assert await kinds(authz) == hidden  # granting locks the row, under the UPDATE policies
    await db.execute("CREATE POLICY ours ON branches TO CURRENT_USER USING (true)")
    assert await kinds(authz) == []
    await db.execute("CREATE POLICY narrow ON branches AS RESTRICTIVE USING (id = 4)")
    assert await kinds(authz) == hidden


async def test_listener_that_hears_nothing_or_cannot_connect(authz, authorizers, server_dsn, tmp_path):
    # Another database of the same server, as deaf as a connection through a transaction pooler.
    [deaf] = await authorizers(listen_dsn=server_dsn, timeout=4).diagnose()
    assert "do not arrive" in deaf.problem
    [absent] = await authorizers(listen_dsn=f"postgresql:///erp?host={tmp_path}").diagnose()
    assert "listening connection failed" in absent.problem


async def test_loops_and_dangling_parents_are_found_and_long_chains_are_not(authorizers, db):
    await db.execute("""
        CREATE TABLE folders (id int PRIMARY KEY, parent_id int, link_id text);
        CREATE TABLE links (id text PRIMARY KEY, folder_id int, project_id int);
        CREATE TABLE projects (id int PRIMARY KEY);
        CREATE INDEX ON folders (parent_id); CREATE INDEX ON folders (link_id);
        CREATE INDEX ON links (folder_id); CREATE INDEX ON links (project_id);
        INSERT INTO folders SELECT n, nullif(n - 1, 99) FROM generate_series(100, 5000) n""")
    authorizer = authorizers(
        Model(
            Entity("project", table="projects", actions=[]),
            Entity("folder", table="folders", parent={"folder": "parent_id", "link": "link_id"}, actions=[]),
            Entity(
                "link", table="links", parent={"folder": "folder_id", "project": "project_id"}, actions=[]
            ),
        )
    )
    await authorizer.install()
    assert await authorizer.diagnose() == []
    await db.execute("""
        INSERT INTO folders VALUES (1, 1, NULL), (2, 3, NULL), (3, NULL, 'a'), (4, 2, NULL), (5, 77, NULL);
        INSERT INTO links VALUES ('a', 2)""")
    alone, across, dangling = (finding.problem for finding in await authorizer.diagnose())
    assert "1 object(s) form a loop of parents: 'folder:1'." in alone
    assert "'folder:2', 'folder:3', 'link:a'." in across
    assert "does not exist: 'folder:5'." in dangling
    await db.execute("UPDATE folders SET parent_id = id WHERE id BETWEEN 100 AND 109")
    assert "7 more loop(s)" in (await authorizer.diagnose())[5].problem

from .. import company

SMALLER = """
from asgi_hauth import Authorizer, Model
from tests.company import ENTITIES
authz = Authorizer(Model(ENTITIES[0], roles={{"viewer": ["branch.view"]}}), {dsn!r})
"""
FOOTPRINT = """
SELECT (SELECT count(*) FROM pg_trigger), (SELECT count(*) FROM pg_proc), (SELECT count(*) FROM pg_namespace),
       (SELECT count(*) FROM pg_class), (SELECT array_agg(w::text ORDER BY id) FROM warehouses w)
"""


async def test_uninstall_asks_first_and_leaves_the_database_as_it_was(hauth, db):
    await db.execute(company.TABLES + "DROP INDEX warehouses_branch_id_idx")
    before = await db.fetchrow(FOOTPRINT)
    assert (await hauth.error("roles")).endswith("Run `hauth install`.\n")
    assert "Warning: " in (await hauth("install")).stderr
    await hauth("grant", "ann", "full-access", "root")
    assert "Nothing was removed" in await hauth.error("uninstall", input="n\n")
    await hauth.error("uninstall", input="")
    await hauth("check", "ann", "view", "branch:5")
    await hauth("uninstall", input="y\n")
    assert await db.fetchrow(FOOTPRINT) == before
    await hauth("uninstall", "--yes")


async def test_printed_script_installs(hauth, db):
    await db.execute(company.TABLES)
    script = (await hauth("install", "--sql")).stdout
    assert await db.fetchval("SELECT to_regnamespace('hauth')") is None
    await db.execute(script)
    assert (await hauth("doctor")).stdout == "Found nothing wrong.\n"


async def test_adopt_and_prune_reach_the_installer(hauth, authz, db, dsn):
    await authz.set_role("viewer", ["branch.edit"])
    await authz.grant_many([("ann", "viewer", "branch:5"), ("bob", "full-access", "warehouse:1")])
    smaller = "--authorizer", hauth.module(SMALLER.format(dsn=dsn)) + ":authz"
    assert "install with --adopt" in await hauth.error("install", *smaller)
    assert "install with --prune" in (await hauth("install", "--adopt", *smaller)).stderr
    assert await db.fetchval("SELECT count(*) FROM hauth.grants") == 2
    await db.execute((await hauth("install", "--sql", "--prune", *smaller)).stdout)
    assert [grant["subject"] for grant in await hauth.json("grants", *smaller)] == ["ann"]
    await hauth("install", "--prune")
    assert await hauth.json("grants") == []

"""Stored grants to the members of an object go with that object, and follow its key."""

import asyncpg
import pytest

from asgi_hauth import ConfigurationError, Entity, Group, Model

from ..studio import ROLES

TEAM = Group("members", of="team:1")
REPLICA = "SET session_replication_role = replica;"
DELETE, REKEY = "DELETE FROM teams WHERE id = 1", "UPDATE teams SET id = 7 WHERE id = 1"
DELETE_MANY = "INSERT INTO teams SELECT generate_series(10, 700); DELETE FROM teams"
in_either_role = pytest.mark.parametrize("setting", ["", REPLICA], ids=["origin", "replica"])


async def held(authz):
    return {(grant.subject, grant.object) for grant in await authz.grants()}


async def entries(authz, kind):
    return [(each.subject, each.object) for each in await authz.history() if each.kind == kind]


@in_either_role
@pytest.mark.parametrize("removal", [DELETE, DELETE_MANY, "TRUNCATE teams"], ids=["one", "many", "truncate"])
async def test_reused_id_inherits_nothing(removal, setting, studio, superuser):
    await studio.grant_many(
        [(TEAM, "viewer", "org:1"), (TEAM, "viewer", "team:1"), ("bob", "viewer", "org:1")]
    )
    assert await studio.check("tom", "view", "task:1")
    await superuser.execute(f"{setting} {removal}; INSERT INTO teams VALUES (1)")
    await studio.sync()
    assert not await studio.check("tom", "view", "task:1")
    assert await held(studio) == {("bob", "org:1")}
    assert sorted(obj for _, obj in await entries(studio, "drop")) == ["org:1", "team:1"]


@in_either_role
async def test_grants_follow_a_changed_key(setting, studio, superuser):
    await studio.grant(TEAM, "viewer", "org:1")
    await superuser.execute("INSERT INTO team_members VALUES (7, 'bob')")
    assert await studio.users("view", "project:2") == ["ann", "sue", "tom"]
    assert [await studio.check(user, "view", "task:1") for user in ("tom", "bob")] == [True, False]
    await superuser.execute(setting + REKEY)
    await studio.sync()
    assert [await studio.check(user, "view", "task:1") for user in ("tom", "bob")] == [False, True]
    assert await entries(studio, "rekey") == [(Group("members", of="team:7"), "org:1")]
    await superuser.execute("DELETE FROM teams WHERE id = 7")
    assert await held(studio) == set()


@pytest.mark.parametrize("change", [DELETE, REKEY, "TRUNCATE teams"])
@pytest.mark.parametrize("anchored", [False, True])
async def test_old_snapshot_cannot_miss_a_newer_grant(change, anchored, studio, db):
    if anchored:
        await studio.grant(TEAM, "viewer", "org:2")
    await db.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    await studio.grant(TEAM, "viewer", "org:1")
    with pytest.raises(asyncpg.SerializationError):
        await db.execute(change)


async def test_pruned_entity_takes_them_along(studio, authorizers):
    await studio.grant(TEAM, "viewer", "org:1")
    later = authorizers(
        Model(Entity("org", table="orgs", actions=["view"]), roles={name: [] for name in ROLES})
    )
    await later.install(prune=True)
    assert await held(later) == set()
    assert await entries(later, "drop") == [(TEAM, "org:1")]


async def test_install_drops_those_whose_object_went_unseen(studio, db):
    # As a restore of the grants alone leaves them: with no anchor for the team.
    await studio.grant("bob", "viewer", "org:1")
    await db.execute("""INSERT INTO hauth.grants (subject, role, object)
        VALUES ('members:team:1', 'viewer', 'org:1'), ('members:team:9', 'viewer', 'org:1')""")
    assert {finding.kind for finding in await studio.diagnose()} == {"orphans", "restore"}
    await studio.install()
    assert await studio.diagnose() == []
    assert await held(studio) == {("bob", "org:1"), (TEAM, "org:1")}
    await db.execute(DELETE)
    assert await held(studio) == {("bob", "org:1")}


async def test_those_of_an_entity_that_was_not_restored_are_refused_by_name(studio, db):
    await db.execute(
        "INSERT INTO hauth.grants (subject, role, object) VALUES ('members:club:1', 'viewer', 'root')"
    )
    with pytest.raises(ConfigurationError, match="entity 'club'"):
        await studio.install()
    await studio.install(prune=True)
    assert await held(studio) == set()


async def test_they_pass_to_a_replaced_table_only_when_asked(studio, db):
    await studio.grant(TEAM, "viewer", "org:1")
    await db.execute(
        "DROP TABLE teams; CREATE TABLE teams (id int PRIMARY KEY); INSERT INTO teams VALUES (1)"
    )
    with pytest.raises(ConfigurationError, match="adopt=True"):
        await studio.install()
    await studio.install(prune=True)
    assert await held(studio) == set()

"""Delegation and oversight where access is read from the application's tables."""

import asyncio
from datetime import UTC, datetime, timedelta

import pytest

from asgi_hauth import ANYONE, Conflict, Denied, Group, InvalidInput, NotFound, Principal

from .. import projects
from ..databases import blocked

TEAM = Group("members", of="team:1")
TOMORROW = datetime.now(UTC) + timedelta(days=1)


@pytest.fixture
async def authz(db, authorizers):
    await db.execute(projects.TABLES)
    authorizer = authorizers(projects.MODEL)
    await authorizer.install()
    return authorizer


@pytest.mark.parametrize(
    ("user", "loss"),
    [
        ("olga", "UPDATE projects SET owner_id = NULL"),
        ("ada", "DELETE FROM memberships"),
        ("tim", "DELETE FROM team_members"),
        ("tim", "UPDATE projects SET team_id = NULL"),
        ("sue", "UPDATE people SET is_superuser = false"),
    ],
)
async def test_a_delegated_write_and_the_loss_of_its_authority_take_turns(authz, db, other_db, user, loss):
    actor = authz.acting_as(user)
    async with db.transaction():
        await actor.grant("first", "viewer", "task:1", connection=db)
        losing = other_db.transaction()
        await losing.start()
        lost = asyncio.create_task(other_db.execute(loss))
        await blocked(lost, db)
    await lost
    granting = asyncio.create_task(actor.grant("second", "viewer", "task:1"))
    await blocked(granting, other_db)
    await losing.commit()
    with pytest.raises(Denied):
        await granting
    assert [grant.subject for grant in await authz.grants(unbacked=True)] == ["first"]


async def test_a_private_row_is_open_only_as_long_as_grant_is_held_above_it(authz, db):
    await db.execute("INSERT INTO memberships VALUES (1, 'eve', 'sharer', $1)", TOMORROW)
    await authz.grant("eve", "editor", "org:1")
    await authz.grant("eve", "sharer", "project:2")
    eve = authz.acting_as("eve")
    assert (await eve.grantable_roles("project:2"))["editor"] == TOMORROW
    with pytest.raises(Denied, match="ends at"):
        await eve.grant("friend", "editor", "project:2")
    assert await eve.grant("friend", "editor", "project:2", expires=TOMORROW)


async def test_only_a_forbid_that_names_grant_stops_delegation_and_never_from_root(authz, db):
    await db.execute("UPDATE projects SET archived = true")
    assert await authz.acting_as("olga").grant("friend", "editor", "project:1")
    await db.execute("UPDATE orgs SET frozen = true")
    for user in ("olga", "ada"):
        with pytest.raises(Denied):
            await authz.acting_as(user).revoke("friend", "editor", "project:1")
        assert await authz.acting_as(user).grants() == await authz.acting_as(user).subtrees() == []
    assert await authz.acting_as("sue").revoke("friend", "editor", "project:1")


@pytest.mark.parametrize(
    ("grant", "source"),
    [
        (("olga", "all", "project:1"), "column projects.owner_id"),
        (("max", "editor", "org:1"), "table memberships"),
        ((TEAM, "lead", "project:1"), "column projects.team_id"),
        ((ANYONE, "viewer", "project:3"), "column projects.visibility"),
        (("sue", "all", "root"), "table people"),
    ],
)
async def test_a_derived_grant_names_its_source_and_cannot_be_revoked(authz, grant, source):
    subject, role, obj = grant
    [found] = await authz.grants(derived=True, subject=subject, role=role, obj=obj)
    assert (found.source, found.id, found.author, found.created) == (source, None, None, None)
    with pytest.raises(Conflict, match=source):
        await authz.revoke(*grant)
    with pytest.raises(Denied):
        await authz.acting_as("stranger").revoke(*grant)
    assert await authz.grants() == []


async def test_users_come_with_their_sources(authz):
    await authz.grant("stored", "viewer", "task:1")
    users = await authz.users("view", "task:1")
    assert users == ["ada", "max", "olga", "stored", "sue", "tara", "tim"]
    assert users.sources["tara"] == ["column tasks.assignee"]
    assert users.sources["tim"] == ["column projects.team_id"]
    assert "stored" not in users.sources


async def test_an_explanation_names_what_decided(authz, db):
    assert "through the members of 'team:1', from column projects.team_id" in str(
        await authz.explain("tim", "view", "task:1")
    )
    stopped = await authz.explain("max", "view", "project:2")
    assert stopped.private_at == "project:2"
    assert "'project:2' is private" in str(stopped)
    assert (await authz.explain("stranger", "view", "project:2")).private_at is None
    await db.execute("UPDATE projects SET archived = true")
    refused = await authz.explain("olga", "edit", "task:1")
    assert (refused.forbidden_at, refused.forbidden_by) == ("project:1", projects.ARCHIVED)
    assert "Forbid(['project.edit', 'task.edit'], when={'archived': True}) applies" in str(refused)
    assert str(await authz.explain(None, "view", "project:3")).startswith(
        "Allowed: someone who is not signed"
    )


async def test_removing_a_user_says_what_remains(authz, db):
    await db.execute("UPDATE tasks SET assignee = 'tim'")
    await authz.grant("tim", "viewer", "org:1")
    await authz.grant(TEAM, "viewer", "project:2")
    removed = await authz.remove_user("tim")
    assert [grant.object for grant in removed] == ["org:1"]
    assert [(grant.subject, grant.object, grant.source) for grant in removed.remaining] == [
        (TEAM, "project:1", "column projects.team_id"),
        ("tim", "task:1", "column tasks.assignee"),
        (TEAM, "project:2", None),
    ]


async def test_a_derived_administrator_counts_as_one(authz, db):
    await authz.grant("boss", "all", "root")
    assert await authz.acting_as("boss").revoke("boss", "all", "root")
    await authz.grant("boss", "all", "root")
    await db.execute("UPDATE people SET is_superuser = false")
    with pytest.raises(Denied, match="nobody with 'administer'"):
        await authz.acting_as("boss").revoke("boss", "all", "root")


async def test_a_team_is_granted_to_only_within_its_own_tenant(authz):
    olga = authz.acting_as("olga")
    assert await olga.grant(Group("members", of=("team", 1)), "editor", "task:1")
    assert await authz.check("tim", "edit", "task:1")
    for team in ("team:2", "team:99"):
        with pytest.raises(Denied, match="same top-level object"):
            await olga.grant(Group("members", of=team), "editor", "task:1")
    with pytest.raises(NotFound, match="team:99"):
        await authz.grant(Group("members", of="team:99"), "editor", "task:1")


async def test_a_teams_members_are_the_applications_to_change(authz):
    assert await authz.members(TEAM) == ["tim"]
    for change in (authz.add_member, authz.remove_member):
        with pytest.raises(Conflict, match="application's to change"):
            await change(TEAM, "tim")
    with pytest.raises(InvalidInput, match="cannot join a group"):
        await authz.add_member(Group("staff"), TEAM)
    with pytest.raises(InvalidInput, match="No token can vouch"):
        Principal("eve", groups=[TEAM])
    for name in ("members", "members:team:1", "team:1"):
        assert not await authz.check(Principal("eve", groups=[name]), "view", "project:1")
    with pytest.raises(InvalidInput, match="has no members"):
        await authz.grant(Group("members", of="org:1"), "viewer", "task:1")


async def test_anyone_cannot_be_granted_to(authz):
    with pytest.raises(InvalidInput, match="FromRow"):
        await authz.grant(ANYONE, "viewer", "project:1")
    await authz.grant("anyone", "viewer", "project:1")
    assert await authz.objects(None, "view", "project") == [3]


async def test_an_expiry_that_python_cannot_hold_is_read_all_the_same(authz, db):
    await db.execute("UPDATE memberships SET until = '-infinity'")
    await db.execute("UPDATE memberships SET until = 'infinity' WHERE user_id = 'ada'")
    await authz.sync()
    assert [await authz.check(user, "view", "project:1") for user in ("ada", "max")] == [True, False]
    assert [bool(await authz.explain(user, "view", "project:1")) for user in ("ada", "max")] == [True, False]
    assert await authz.acting_as("ada").grant("friend", "viewer", "project:1")


@pytest.mark.parametrize("tasks", [5, 500])
async def test_a_list_is_planned_afresh_unless_its_owner_has_few_rows(authz, db, tasks):
    await db.execute("INSERT INTO tasks SELECT n, 2, 'tara' FROM generate_series(2, $1) n", tasks)
    texts = []
    for _ in range(2):
        sql, args = await authz.where("tara", "edit", "task")
        assert await db.fetchval(f"SELECT count(*) FROM tasks WHERE {sql}", *args) == tasks
        texts.append(sql)
        await asyncio.gather(*(task for task in asyncio.all_tasks() if "_count" in repr(task.get_coro())))
    assert (texts[0] == texts[1]) == (tasks == 500)


async def test_a_public_row_is_locked_only_by_a_write_that_rests_on_it(authz, db, other_db):
    update = "SET lock_timeout = '20s'; UPDATE projects SET archived = true WHERE id = 3"
    await authz.grant("sam", "sharer", "org:2")
    async with db.transaction():
        await authz.acting_as("bea").grant("first", "viewer", "project:3", connection=db)
        await other_db.execute(update)
        await authz.acting_as("sam").grant("second", "viewer", "project:3", connection=db)
        waiting = asyncio.create_task(other_db.execute(update))
        await blocked(waiting, db)
    await waiting

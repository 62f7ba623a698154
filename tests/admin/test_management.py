"""Roles, groups, batches and history, through trusted calls."""

import asyncio
import itertools
from datetime import UTC, datetime, timedelta

import pytest

from asgi_hauth import EVERYONE, Conflict, Group, InvalidGrants, InvalidInput, Principal

from ..company import ROLES
from ..databases import blocked

TOMORROW = datetime.now(UTC) + timedelta(days=1)
A, B, C = map(Group, "abc")


async def test_role_edit_changes_what_its_grants_allow(authz):
    await authz.set_role("clerk", ["warehouse.view"])
    await authz.grant("u", "clerk", "root")
    assert await authz.actions("u", "warehouse:1") == {"view"}
    await authz.set_role("clerk", ["warehouse.issue"])
    assert await authz.actions("u", "warehouse:1") == {"issue"}
    assert await authz.roles() == {"clerk": {"warehouse.issue"}, **{n: set(a) for n, a in ROLES.items()}}


async def test_fixed_roles_are_read_only(authz):
    for call in (authz.set_role("full-access", []), authz.delete_role("full-access")):
        with pytest.raises(Conflict, match="fixed in code"):
            await call


async def test_granted_role_is_deleted_only_with_its_grants(authz):
    await authz.set_role("clerk", ["*"])
    await authz.grant_many([("u", "clerk", "root"), ("v", "clerk", "branch:5")])
    with pytest.raises(Conflict, match="still has 2 grant"):
        await authz.delete_role("clerk")
    await authz.delete_role("clerk", drop_grants=True)
    with pytest.raises(InvalidInput, match="Unknown role"):
        await authz.delete_role("clerk")
    await authz.set_role("clerk", ["*"])
    assert not await authz.check("u", "view", "branch:5")


async def test_role_deleted_while_being_granted_is_refused(authz, db):
    await authz.set_role("clerk", ["*"])
    async with db.transaction():
        await authz.grant("u", "clerk", "root", connection=db)
        deleting = asyncio.create_task(authz.delete_role("clerk"))
        await blocked(deleting, db)
    with pytest.raises(Conflict):
        await deleting


async def test_groups_nest_and_tokens_join_them(authz):
    await authz.grant(A, "warehouse-keeper", "branch:5")
    for group, member in ((A, B), (B, C), (C, "u"), (A, "v")):
        await authz.add_member(group, member)
    users = "u", Principal("guest", groups=["c"])
    for user in users * 2:
        assert await authz.check(user, "view", "warehouse:1")
    assert not await authz.check("guest", "view", "warehouse:1")
    assert await authz.members(A) == [B, "v"]
    assert await authz.groups() == [A, B, C]
    await authz.remove_member(A, B)
    for user in users:
        assert not await authz.check(user, "view", "warehouse:1")


async def test_group_cycles_are_refused_even_when_made_at_once(authz, db):
    with pytest.raises(Conflict, match="contain itself"):
        await authz.add_member(A, A)
    await authz.add_member(A, B)
    async with db.transaction():
        await authz.add_member(B, C, connection=db)
        closing = asyncio.create_task(authz.add_member(C, A))
        await blocked(closing, db)
    with pytest.raises(Conflict, match="contain itself"):
        await closing


async def test_group_must_be_a_group_and_everyone_is_no_member(authz):
    for call in (authz.add_member("a", "u"), authz.members("a"), authz.add_member(A, EVERYONE)):
        with pytest.raises(InvalidInput):
            await call


async def test_large_group_is_read_once_and_its_revocation_holds(authz, db):
    await db.execute("INSERT INTO warehouses SELECT n, '', 5 FROM generate_series(100, 150) n")
    await authz.grant_many((A, "warehouse-keeper", ("warehouse", key)) for key in range(100, 151))
    for user in "uvw":
        await authz.add_member(A, user)
    for user in "uv":
        assert await authz.check(user, "view", "warehouse:100")
    await authz.revoke(A, "warehouse-keeper", "warehouse:100")
    for user in "wuv":
        assert await authz.check_many(user, [("view", "warehouse:100"), ("view", "warehouse:101")]) == [
            False,
            True,
        ]


async def test_five_connections_making_one_grant_leave_one(authz, authorizers):
    workers = [authorizers() for _ in range(5)]
    await asyncio.gather(*(worker.sync() for worker in workers))
    made = await asyncio.gather(*(worker.grant("u", "full-access", "branch:5") for worker in workers))
    assert sorted(made) == [False] * 4 + [True]
    assert len(await authz.grants()) == len(await authz.history(subject="u")) == 1


async def test_batch_is_all_or_nothing_and_names_every_bad_grant(authz):
    good = [("u", "full-access", "root"), (A, "full-access", "branch:5", TOMORROW)]
    bad = [
        ("u", "nope", "root"),
        ("u", "full-access", "branch:9"),
        ("", "full-access", "root"),
        "u",
        (*good[0], TOMORROW),
    ]
    with pytest.raises(InvalidGrants) as caught:
        await authz.grant_many(good + bad)
    assert list(caught.value.problems) == [2, 3, 4, 5, 6]
    assert await authz.grant_many(good, dry_run=True) == 2
    assert await authz.grants() == []
    done = []
    assert await authz.grant_many(good + good, progress=done.append) == 2
    assert done == [4]
    assert await authz.grant_many(good) == await authz.grant_many([]) == 0


async def test_history_holds_each_change_and_nothing_else(authz, db):
    await authz.grant("admin", "full-access", "root")
    start = (await authz.history(newest_first=True))[0].id
    admin = authz.acting_as("admin")
    for call in [
        lambda: admin.set_role("clerk", ["branch.view"]),
        lambda: admin.set_role("clerk", ["branch.edit"]),
        lambda: admin.grant("u", "clerk", "branch:5"),
        lambda: authz.grant("u", "clerk", "branch:5", expires=TOMORROW),
        lambda: admin.add_member(A, "u"),
        lambda: admin.remove_member(A, "u"),
    ]:
        assert await call()
        assert not await call()
    assert not await admin.revoke("v", "clerk", "branch:5")
    await db.execute("SET timezone = 'Asia/Tokyo'; DELETE FROM branches WHERE id = 5")
    await admin.delete_role("clerk")

    changes = await authz.history(after=start)
    lasting = {"expires": None, "author": "admin"}
    limited = changes[4].after
    assert (datetime.fromisoformat(limited["expires"]), limited["author"]) == (TOMORROW, None)
    assert [
        (c.actor, c.kind, c.subject, c.object or c.group or c.role, c.before, c.after) for c in changes
    ] == [
        ("admin", "set_role", None, "clerk", None, {"actions": ["branch.view"]}),
        ("admin", "set_role", None, "clerk", {"actions": ["branch.view"]}, {"actions": ["branch.edit"]}),
        ("admin", "grant", "u", "branch:5", None, lasting),
        (None, "revoke", "u", "branch:5", lasting, None),
        (None, "grant", "u", "branch:5", None, limited),
        ("admin", "add_member", "u", A, None, {"member": True}),
        ("admin", "remove_member", "u", A, {"member": True}, None),
        (None, "drop", "u", "branch:5", limited, None),
        ("admin", "delete_role", None, "clerk", {"actions": ["branch.edit"]}, None),
    ]
    assert await authz.history(group=A) == changes[5:7]
    assert await authz.history(obj="branch:5", actor="admin") == [changes[2]]
    assert await authz.history(since=changes[1].at, until=changes[3].at) == changes[1:3]
    page = await authz.history(role="clerk", newest_first=True, limit=2)
    assert page == [changes[8], changes[7]]
    assert (await authz.history(role="clerk", newest_first=True, after=page.next))[0] == changes[4]


async def test_groups_that_outweigh_the_cache_leave_no_stale_membership(authz, authorizers, db):
    await db.execute("INSERT INTO warehouses SELECT n, '', 5 FROM generate_series(100, 320) n")
    chain = ["u", *map(Group, ("team", "b1", "b2", "b3", "b4"))]
    for member, group in itertools.pairwise(chain):
        await authz.add_member(group, member)
    await authz.grant_many(
        (g, "full-access", ("warehouse", key)) for g in chain[2:] for key in range(100, 320)
    )
    small = authorizers(cache_size=1000)
    for _ in range(4):
        assert await small.check("u", "view", "warehouse:100")
    await authz.remove_member(chain[2], chain[1])
    assert not await small.check("u", "view", "warehouse:100")

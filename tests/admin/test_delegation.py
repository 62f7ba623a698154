import asyncio
from datetime import UTC, datetime, timedelta

import pytest

from asgi_hauth import EVERYONE, Denied, Group, InvalidInput, NotFound, Principal

from ..databases import blocked

KEEPER = "warehouse-keeper"
DAY = timedelta(days=1)
TOMORROW = datetime.now(UTC) + DAY
OPS = Group("ops")


@pytest.fixture
async def firm(authz):
    """director > head of branch 5 > foreman of warehouse 1 > keeper"""
    await authz.set_role("foreman", ["grant", "warehouse.view", "warehouse.receive", "warehouse.issue"])
    await authz.grant("director", "full-access", "root")
    await authz.acting_as("director").grant("head", "full-access", "branch:5")
    await authz.acting_as("head").grant("foreman", "foreman", "warehouse:1")
    await authz.acting_as("foreman").grant("keeper", KEEPER, "warehouse:1")
    return authz


def holders(grants):
    return [grant.subject for grant in grants]


@pytest.mark.parametrize(
    ("actor", "actions", "obj", "missing"),
    [
        ("foreman", ["warehouse.view", "branch.edit", "administer"], "warehouse:1", None),
        ("foreman", ["warehouse.view", "warehouse.create"], "warehouse:1", "'warehouse.create'"),
        ("foreman", ["warehouse.*"], "warehouse:1", "'warehouse.*'"),
        ("foreman", ["*"], "warehouse:1", "'*'"),
        ("foreman", ["warehouse.view"], "warehouse:2", "'grant'"),
        ("foreman", [], "branch:5", "'grant'"),
        ("keeper", ["warehouse.view"], "warehouse:1", "'grant'"),
        ("head", ["warehouse.*", "grant"], "branch:5", None),
        ("head", ["warehouse.view"], "warehouse:99", "'grant'"),
        ("head", ["*"], "root", "'grant'"),
    ],
)
async def test_actor_needs_all_that_the_role_gives_there(firm, actor, actions, obj, missing):
    await firm.set_role("r", actions)
    for write in (firm.acting_as(actor).grant, firm.acting_as(actor).revoke):
        if missing is None:
            assert await write("u", "r", obj)
        else:
            with pytest.raises(Denied) as caught:
                await write("u", "r", obj)
            assert f"you need {missing} there." in str(caught.value)


async def test_only_root_learns_that_an_object_is_missing(firm):
    with pytest.raises(NotFound):
        await firm.acting_as("director").grant("u", KEEPER, "warehouse:99")
    with pytest.raises(Denied):
        await firm.acting_as("head").grant_many([("u", KEEPER, "warehouse:1"), ("u", KEEPER, "warehouse:99")])
    assert await firm.grants(subject="u") == []


async def test_role_with_an_unknown_action_takes_the_full_wildcard(firm, db):
    await firm.set_role("newer", ["warehouse.view"])
    await db.execute("UPDATE hauth.roles SET actions = actions || '{shelf.view}' WHERE name = 'newer'")
    with pytest.raises(Denied, match=r"'\*'"):
        await firm.acting_as("foreman").grant("u", "newer", "warehouse:1")
    assert await firm.acting_as("head").grant("u", "newer", "warehouse:1")


async def test_nobody_grants_to_themselves(firm):
    await firm.grant(OPS, "full-access", "branch:4")
    member = firm.acting_as(Principal(17, groups=["ops"]))
    for spelling in (17, "17", Principal("17")):
        with pytest.raises(Denied, match="themselves"):
            await member.grant(spelling, KEEPER, "branch:4")
    assert await member.grant("18", KEEPER, "branch:4")


async def test_expiring_authority_neither_gives_nor_takes_a_longer_grant(firm):
    await firm.grant("temp", "foreman", "branch:5", expires=TOMORROW)
    await firm.grant("temp", KEEPER, "root")
    temp = firm.acting_as("temp")
    assert await temp.grantable_roles("warehouse:1") == {"foreman": TOMORROW, KEEPER: TOMORROW}
    for call in [
        temp.grant("u", KEEPER, "warehouse:1"),
        temp.grant("u", KEEPER, "warehouse:1", expires=TOMORROW + timedelta(microseconds=1)),
        temp.revoke("keeper", KEEPER, "warehouse:1"),
        temp.grant("keeper", KEEPER, "warehouse:1", expires=TOMORROW),
    ]:
        with pytest.raises(Denied, match="lasts longer"):
            await call
    assert await temp.grant("u", KEEPER, "warehouse:1", expires=TOMORROW)
    assert await temp.revoke("u", KEEPER, "warehouse:1")


async def test_repeat_keeps_the_author_and_a_new_expiry_replaces_them(firm):
    for expires, author in ((None, "foreman"), (TOMORROW, "head")):
        await firm.acting_as("head").grant("keeper", KEEPER, "warehouse:1", expires=expires)
        [grant] = await firm.grants(subject="keeper")
        assert (grant.author, grant.expires) == (author, expires)


async def test_roles_and_groups_take_a_lasting_administer(firm):
    await firm.grant("temp", "full-access", "root", expires=TOMORROW)
    for user in ("head", "temp"):
        actor = firm.acting_as(user)
        for call in [
            actor.set_role("foreman", ["*"]),
            actor.delete_role("foreman", drop_grants=True),
            actor.add_member(OPS, "u"),
            actor.remove_member(OPS, "u"),
            actor.remove_user("keeper"),
            actor.members(OPS),
            actor.groups(),
        ]:
            with pytest.raises(Denied, match="'administer' on root"):
                await call


async def test_last_administrator_cannot_be_removed(firm, db):
    await firm.set_role("admin", ["*"])
    await firm.grant_many([(OPS, "admin", "root"), (Group("empty"), "full-access", "root")])
    await firm.add_member(OPS, "last")
    last = firm.acting_as("last")
    await last.revoke("director", "full-access", "root")
    async with db.transaction():
        for call in [
            last.revoke(OPS, "admin", "root", connection=db),
            last.grant(OPS, "admin", "root", expires=TOMORROW, connection=db),
            last.grant_many([(OPS, "admin", "root", TOMORROW)], connection=db),
            last.remove_member(OPS, "last", connection=db),
            last.remove_user("last", connection=db),
            last.set_role("admin", ["grant"], connection=db),
            last.delete_role("admin", drop_grants=True, connection=db),
        ]:
            with pytest.raises(Denied, match="leave nobody"):
                await call
    assert await firm.users("administer", "root") == ["last"]
    await firm.remove_user("last")
    assert await firm.grant("restored", "full-access", "root")


async def test_administrator_by_token_cannot_remove_the_last_group(authz):
    await authz.grant(OPS, "full-access", "root")
    with pytest.raises(Denied, match="leave nobody"):
        await authz.acting_as(Principal("u", groups=["ops"])).revoke(OPS, "full-access", "root")


@pytest.mark.parametrize(("obj", "targets"), [("root", "ba"), ("root", "ab"), ("branch:5", "ba")])
async def test_of_two_simultaneous_revocations_one_holder_remains(authz, obj, targets):
    for _ in range(10):
        await authz.grant_many([(user, "full-access", obj) for user in "ab"])
        calls = [authz.acting_as(a).revoke(b, "full-access", obj) for a, b in zip("ab", targets, strict=True)]
        results = await asyncio.gather(*calls, return_exceptions=True)
        assert sorted(type(result).__name__ for result in results) == ["Denied", "bool"]
        assert len(await authz.grants()) == 1


@pytest.fixture(params=["grant", "membership", "role", "leaver"])
async def depose(request, authz):
    """Gives "boss" authority, and returns one way to take it away."""
    await authz.set_role("lead", ["*"])
    await authz.grant(OPS, "lead", "branch:5")
    await authz.add_member(OPS, "boss")
    return {
        "grant": lambda **on: authz.revoke(OPS, "lead", "branch:5", **on),
        "membership": lambda **on: authz.remove_member(OPS, "boss", **on),
        "role": lambda **on: authz.set_role("lead", [], **on),
        "leaver": lambda **on: authz.remove_user("boss", **on),
    }[request.param]


async def test_grant_behind_its_authors_revocation_is_denied(authz, db, depose):
    async with db.transaction():
        await depose(connection=db)
        granting = asyncio.create_task(authz.acting_as("boss").grant("u", KEEPER, "warehouse:1"))
        await blocked(granting, db)
    with pytest.raises(Denied):
        await granting


async def test_revocation_behind_a_grant_waits_for_it(authz, db, depose):
    async with db.transaction():
        await authz.acting_as("boss").grant("u", KEEPER, "warehouse:1", connection=db)
        deposing = asyncio.create_task(depose())
        await blocked(deposing, db)
    await deposing
    assert holders(await authz.grants(unbacked=True)) == ["u"]


@pytest.mark.parametrize("isolation", ["repeatable_read", "serializable"])
async def test_delegation_refuses_a_transaction_on_an_old_snapshot(firm, db, isolation):
    async with db.transaction(isolation=isolation):
        with pytest.raises(InvalidInput, match="READ COMMITTED"):
            await firm.acting_as("head").grant("u", KEEPER, "warehouse:1", connection=db)
        assert await firm.grant("u", KEEPER, "warehouse:1", connection=db)


async def test_each_oversees_their_own_subtree_and_no_other(firm):
    await firm.grant("north", "full-access", "branch:4")
    head = firm.acting_as("head")
    assert holders(await head.grants()) == holders(await head.history()) == ["head", "foreman", "keeper"]
    assert holders(await head.grants(covering="warehouse:1")) == ["head", "foreman", "keeper"]
    assert holders(await head.grants(author="foreman")) == ["keeper"]
    assert holders(await head.grants(obj="warehouse:1", role="foreman")) == ["foreman"]
    assert await head.grants(subject="north") == await firm.acting_as("keeper").grants() == []
    assert [node.label for node in await head.subtrees()] == ["South"]
    assert [node.label for node in await head.browse("warehouse")] == ["Quay", "Yard"]
    assert await head.browse("warehouse", search="depot") == []
    assert await head.labels(["branch:4", "warehouse:1", "warehouse:99", "root"]) == {"warehouse:1": "Quay"}
    assert [node.label for node in await firm.acting_as("foreman").trail("warehouse:1")] == [
        "Quay",
        "South",
        "root",
    ]
    explanation = await head.explain("director", "view", "warehouse:1")
    assert (explanation.allowed, explanation.grants) == (True, [])
    for obj in ("root", "branch:4", "warehouse:99"):
        assert await head.grantable_roles(obj) == {}
        for call in [
            head.grants(obj=obj),
            head.grants(within=obj),
            head.grants(covering=obj),
            head.history(obj=obj),
            head.history(within=obj),
            head.explain("north", "grant", obj),
            head.browse("warehouse", parent=obj),
            head.trail(obj),
        ]:
            with pytest.raises(Denied, match="To oversee"):
                await call


async def test_history_does_not_pass_to_whoever_gets_a_reused_id(firm, db):
    await firm.grant("north", "full-access", "branch:4")
    await db.execute("DELETE FROM warehouses WHERE id = 1; INSERT INTO warehouses VALUES (1, 'Reused', 4)")
    await firm.grant("u", KEEPER, "warehouse:1")
    assert holders(await firm.acting_as("north").history(obj="warehouse:1")) == ["u"]
    assert holders(await firm.acting_as("director").history(kind="drop")) == ["foreman", "keeper"]


async def test_grants_outlive_their_author_and_are_listed_as_unbacked(firm):
    assert await firm.grants(unbacked=True) == []
    await firm.add_member(OPS, "head")
    assert holders(await firm.acting_as("director").remove_user("head")) == ["head"]
    assert await firm.members(OPS) == []
    assert await firm.check("foreman", "view", "warehouse:1")
    assert holders(await firm.grants(unbacked=True)) == ["foreman"]


async def test_cascade_follows_the_chain_through_groups_and_circles(firm):
    async def give(actor, subject, obj):
        await firm.acting_as(actor).grant(subject, "foreman", obj)

    await give("head", OPS, "branch:5")
    await give(Principal("member", groups=["ops"]), "a", "warehouse:2")
    await give("a", "b", "warehouse:2")
    await firm.acting_as("b").grant("a", KEEPER, "warehouse:2")
    await give("b", EVERYONE, "warehouse:2")
    await give("director", "foreman", "branch:4")
    await give("foreman", "elsewhere", "warehouse:3")
    await give("head", "twice", "warehouse:1")
    await give("director", "twice", "branch:5")
    await give("twice", "spared", "warehouse:1")

    await firm.remove_user("head", cascade=True)
    assert holders(await firm.grants()) == ["director", "foreman", "elsewhere", "twice", "spared"]


async def test_cascade_catches_a_grant_made_while_it_runs(firm, db):
    async with db.transaction():
        await firm.acting_as("foreman").grant("late", KEEPER, "warehouse:1", connection=db)
        leaving = asyncio.create_task(firm.remove_user("head", cascade=True))
        await blocked(leaving, db)
    await leaving
    assert holders(await firm.grants()) == ["director"]


@pytest.mark.parametrize("how", ["trusted", "delegated", "leaver"])
async def test_revocation_behind_a_new_expiry_still_finds_the_grant(firm, db, how):
    grant = "keeper", KEEPER, "warehouse:1"
    revoke = {
        "trusted": lambda: firm.revoke(*grant),
        "delegated": lambda: firm.acting_as("head").revoke(*grant),
        "leaver": lambda: firm.remove_user("keeper"),
    }[how]
    async with db.transaction():
        await firm.grant(*grant, expires=TOMORROW, connection=db)
        revoking = asyncio.create_task(revoke())
        await blocked(revoking, db)
    assert await revoking
    assert not await firm.check("keeper", "view", "warehouse:1")


async def test_delegated_batch_is_bounded_and_holds_up_no_administrator(firm, db):
    foreman = firm.acting_as("foreman")
    with pytest.raises(InvalidInput, match="at most 1000"):
        await foreman.grant_many((f"u{n}", KEEPER, "warehouse:1") for n in range(1001))
    async with db.transaction():
        await foreman.grant_many([("u", KEEPER, "warehouse:1")], connection=db)
        assert await firm.acting_as("director").add_member(OPS, "u")
        second = asyncio.create_task(foreman.grant("v", KEEPER, "warehouse:1"))
        await blocked(second, db)
    assert await second


async def test_only_administrators_see_how_a_user_reaches_a_group(firm):
    await firm.grant(OPS, KEEPER, "warehouse:1")
    await firm.add_member(OPS, Group("secret"))
    await firm.add_member(Group("secret"), "u")
    for viewer, via in (("director", (Group("secret"), OPS)), ("foreman", (OPS,))):
        [grant] = (await firm.acting_as(viewer).explain("u", "view", "warehouse:1")).grants
        assert grant.via == via

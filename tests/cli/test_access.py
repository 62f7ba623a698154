from datetime import UTC, datetime

from asgi_hauth import EVERYONE, Group

KEEPER = "warehouse-keeper"


async def test_check_follows_grant_and_revoke_by_exit_status(hauth, authz):
    question = "check", "ann", "receive", "warehouse:1"
    assert (await hauth(*question, status=1)).stdout == "denied\n"
    assert "Gave user 'ann'" in (await hauth("grant", "ann", KEEPER, "branch:5")).stdout
    assert await hauth.json("grant", "ann", KEEPER, "branch:5") == {"changed": False}
    assert await hauth.json(*question) == {"allowed": True}
    assert await authz.check("ann", "receive", "warehouse:1")
    assert await hauth.json("revoke", "ann", KEEPER, "branch:5") == {"changed": True}
    assert not await authz.check("ann", "receive", "warehouse:1")
    assert "No change" in (await hauth("revoke", "ann", KEEPER, "branch:5")).stdout
    assert "Did you mean 'receive'?" in await hauth.error("check", "ann", "recieve", "warehouse:1")


async def test_subject_kinds_are_flags_and_any_text_is_a_user(hauth, authz):
    for subject in (["group:ops"], ["everyone"], ["--group", "ops"], ["--everyone"], ["--", "--everyone"]):
        await hauth("grant", *subject, KEEPER, "branch:5")
    subjects = [grant.subject for grant in await authz.grants()]
    assert subjects == ["group:ops", "everyone", Group("ops"), EVERYONE, "--everyone"]
    [listed] = await hauth.json("grants", "--user", "everyone")
    assert (listed["subject_type"], listed["subject"]) == ("user", "everyone")
    assert "one subject" in await hauth.error("grant", "ann", KEEPER, "root", "--everyone")
    assert "USER ROLE OBJECT" in await hauth.error("revoke", KEEPER, "root")
    assert "non-empty" in await hauth.error("grants", "--user", "")


async def test_errors_speak_of_the_command_line(hauth, authz):
    assert await hauth.error("grant", "ann", KEEPER, "branch:9") == "Error: 'branch:9' does not exist.\n"
    assert "written entity:id" in await hauth.error("grant", "ann", KEEPER, "branch")
    assert "no time zone" in await hauth.error("grant", "ann", KEEPER, "root", "--expires", "2090-01-01")
    assert "leave it out" in await hauth.error("grant", "ann", KEEPER, "root", "--expires", "9999-12-31Z")


async def test_explain_shows_the_deciding_grant_and_vouched_groups(hauth, authz):
    await authz.grant(Group("ops"), KEEPER, "branch:5")
    denied = await hauth("explain", "ann", "view", "warehouse:1", status=1)
    assert "Roles that would allow it" in denied.stdout
    why = await hauth.json("explain", "ann", "view", "warehouse:1", "--in-group", "ops")
    assert why["path"] == ["warehouse:1", "branch:5", "root"]
    assert [(grant["object"], grant["via"]) for grant in why["grants"]] == [("branch:5", ["ops"])]


async def test_grants_filters(hauth, authz, db):
    await authz.grant("head", "full-access", "branch:5")
    await authz.acting_as("head").grant("ann", KEEPER, "warehouse:1")
    await hauth("grant", "bob", KEEPER, "warehouse:3", "--expires", "2090-01-01T12:00+02:00")
    await authz.grant(Group("old"), KEEPER, "root")
    await db.execute("UPDATE hauth.grants SET expires = now() WHERE object = 'root'")

    async def subjects(*filters):
        return [grant["subject"] for grant in await hauth.json("grants", *filters)]

    assert (await authz.grants(subject="bob"))[0].expires == datetime(2090, 1, 1, 10, tzinfo=UTC)
    assert await subjects() == ["head", "ann", "bob"]
    assert await subjects("--within", "branch:5", "--role", KEEPER) == ["ann"]
    assert await subjects("--covering", "warehouse:2") == await subjects("--object", "branch:5") == ["head"]
    assert (
        await subjects("--state", "expired") == await subjects("--state", "any", "--group", "old") == ["old"]
    )
    assert await subjects("--unbacked") == []
    await authz.revoke("head", "full-access", "branch:5")
    assert await subjects("--unbacked") == await subjects("--author", "head") == ["ann"]


async def test_table_says_when_it_is_cut_and_json_is_whole(hauth, authz, monkeypatch):
    monkeypatch.setattr("asgi_hauth.cli.session.MAX_PAGE", 40)
    await authz.grant_many((f"u{number}", KEEPER, "branch:5") for number in range(101))
    table = await hauth("grants")
    assert table.stdout.count("South") == 100
    assert "raise --limit" in table.stderr
    assert len(await hauth.json("grants")) == 101
    assert len(await hauth.json("history", "--limit", "41")) == 41


async def test_ids_and_labels_stay_text(hauth, authz, db):
    hostile = "[bold]a[/nothing]:smile:\x1b]0;title\x07\x9b2J\r\n\u202e" + "x" * 200
    await db.execute("UPDATE branches SET name = $1", hostile)
    await authz.set_role(hostile[:60], ["branch.view"])
    await authz.add_member(Group(hostile), hostile)
    await authz.grant(Group(hostile), hostile[:60], "branch:5")
    for command in (
        ["grants"],
        ["history"],
        ["roles"],
        ["groups"],
        ["groups", "members", hostile],
        ["explain", hostile, "view", "branch:5"],
        ["export"],
        ["remove-user", hostile],
    ):
        # With color, or click would strip some escapes for us.
        printed = (await hauth(*command, color=True)).output
        assert printed.replace("\n", "").isprintable(), command
        assert "[bold]a[/nothing]:smile:\\x1b]0" in printed, command
    assert (await hauth("grants")).stdout.count("x" * 200) == 2
    assert (await hauth.json("grants"))[0]["subject"] == hostile


async def test_roles_are_listed_set_and_deleted(hauth, authz):
    await hauth("roles", "set", "viewer", "branch.view", "warehouse.*")
    viewer = {"name": "viewer", "fixed": False, "actions": ["branch.view", "warehouse.*"]}
    assert viewer in await hauth.json("roles")
    await authz.grant("ann", "viewer", "root")
    assert "pass --drop-grants" in await hauth.error("roles", "delete", "viewer")
    assert "fixed in code" in await hauth.error("roles", "set", KEEPER, "*")
    await hauth("roles", "delete", "viewer", "--drop-grants")
    assert "viewer" not in await authz.roles()


async def test_groups_are_listed_and_changed(hauth, authz):
    await hauth("groups", "add", "staff", "ops")
    await hauth("groups", "add", "staff", "--group", "ops")
    assert await authz.members(Group("staff")) == [Group("ops"), "ops"]
    assert await hauth.json("groups") == [{"name": "ops"}, {"name": "staff"}]
    assert await hauth.json("groups", "remove", "staff", "ops") == {"changed": True}
    assert await hauth.json("groups", "members", "staff") == [{"subject_type": "group", "subject": "ops"}]
    assert "one member" in await hauth.error("groups", "add", "staff")


async def test_remove_user_points_to_what_they_handed_out(hauth, authz):
    await authz.grant("head", "full-access", "branch:5")
    await authz.acting_as("head").grant("ann", KEEPER, "warehouse:1")
    assert "still stands" in (await hauth("remove-user", "head")).stdout
    assert [grant["subject"] for grant in await hauth.json("remove-user", "head", "--cascade")] == ["ann"]
    assert await authz.grants() == []


async def test_history_tells_every_kind_of_change(hauth, authz, db):
    await authz.set_role("viewer", ["branch.view"])
    await authz.set_role("viewer", ["branch.edit"])
    await authz.delete_role("viewer")
    await authz.add_member(Group("ops"), "ann")
    await authz.remove_member(Group("ops"), "ann")
    await authz.grant("bob", KEEPER, "warehouse:1", expires=datetime(2090, 1, 1, tzinfo=UTC))
    await db.execute("UPDATE warehouses SET id = 9 WHERE id = 1; DELETE FROM warehouses WHERE id = 9")
    table = (await hauth("history")).stdout
    for text in (
        "branch.edit (was branch.view)",
        "'ann' in group 'ops'",
        "(was 'warehouse:1')",
        "until 2090",
    ):
        assert text in table

    async def kinds(*filters):
        return [change["kind"] for change in await hauth.json("history", *filters)]

    assert await kinds("--user", "bob") == ["drop", "rekey", "grant"]
    assert await kinds("--members-of", "ops") == ["remove_member", "add_member"]
    assert await kinds("--kind", "delete_role", "--until", "2090-01-01Z") == ["delete_role"]
    assert await kinds("--since", "2090-01-01Z") == []

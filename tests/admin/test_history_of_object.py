KEEPER = "warehouse-keeper"


async def story(viewer, obj):
    return [(change.kind, change.subject) for change in await viewer.history(obj=obj)]


async def test_history_follows_the_key_and_stays_off_whoever_takes_the_old_one(authz, db):
    await authz.grant_many([("north", "full-access", "branch:4"), ("south", "full-access", "branch:5")])
    await authz.grant("u", KEEPER, "warehouse:1")
    await db.execute("UPDATE warehouses SET id = 8 WHERE id = 1; INSERT INTO warehouses VALUES (1, 'New', 4)")
    await authz.revoke("u", KEEPER, "warehouse:8")
    await db.execute("UPDATE warehouses SET id = 9 WHERE id = 8")
    await authz.grant("v", KEEPER, "warehouse:1")
    for viewer in (authz, authz.acting_as("south")):
        assert await story(viewer, "warehouse:9") == [("grant", "u"), ("rekey", "u"), ("revoke", "u")]
    for viewer in (authz, authz.acting_as("north")):
        assert await story(viewer, "warehouse:1") == [("grant", "v")]
    assert await story(authz, "warehouse:8") == []


async def test_deleted_object_is_found_by_its_last_key_and_only_from_root(authz, db):
    await authz.grant_many([("south", "full-access", "branch:5"), ("director", "full-access", "root")])
    await authz.grant("u", KEEPER, "warehouse:1")
    await db.execute("UPDATE warehouses SET id = 8 WHERE id = 1; DELETE FROM warehouses WHERE id = 8")
    await db.execute("INSERT INTO warehouses VALUES (8, 'Reused', 5)")
    await authz.grant("v", KEEPER, "warehouse:8")
    for viewer in (authz, authz.acting_as("director")):
        assert await story(viewer, "warehouse:8") == [
            ("grant", "u"),
            ("rekey", "u"),
            ("drop", "u"),
            ("grant", "v"),
        ]
        assert await story(viewer, "warehouse:1") == []
    assert await story(authz.acting_as("south"), "warehouse:8") == [("grant", "v")]
    assert await story(authz, "root") == [("grant", "director")]

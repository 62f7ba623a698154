"""What our triggers cost the application's own writes."""

from .measure import interleaved, ratio, timed

NEW_ROWS = "INSERT INTO document SELECT n, n % 20000 + 1, 'new' FROM generate_series(200001, 300000) n"
MOVE = "UPDATE document SET parent_id = parent_id % 20000 + 1"
BULK = [
    ("insert 100,000 rows", None, NEW_ROWS, 1.1),
    ("update another column of 100,000 rows", None, "UPDATE document SET title = 'other'", 1.1),
    ("move 100,000 rows", None, MOVE, 2),
    ("delete 100,000 rows that have no grants", NEW_ROWS, "DELETE FROM document WHERE id > 200000", 2),
    ("delete 100,000 rows and their 12,000 grants", None, "DELETE FROM document", 2),
]
SINGLE = [
    ("move one row and commit", f"{MOVE} WHERE id = $1"),
    ("delete one row and commit", "DELETE FROM document WHERE id = $1"),
]
OURS = "SELECT tgname FROM pg_trigger WHERE tgrelid = 'document'::regclass AND NOT tgisinternal"


async def drop_triggers(db):
    for (name,) in await db.fetch(OURS):
        await db.execute(f'DROP TRIGGER "{name}" ON document')


async def bulk(workload):
    db = workload.db

    def contender(statement, triggers):
        async def run():
            await db.execute("BEGIN")
            if not triggers:
                await drop_triggers(db)
            seconds, status = await timed(db.execute(statement))
            assert status.endswith(" 100000")
            await db.execute("ROLLBACK")
            await db.execute("VACUUM document, hauth.grants, hauth.anchors, hauth.history")
            return seconds

        return run

    for name, preparation, statement, target in BULK:
        if preparation:
            await db.execute(preparation)
            await db.execute("VACUUM ANALYZE document")
        times = await interleaved(7, {on: contender(statement, on) for on in (True, False)})
        if preparation:
            await db.execute(statement)
            await db.execute("VACUUM ANALYZE document")
        yield ratio(name, times[True], times[False], at_most=target)


async def one_by_one(workload):
    db = workload.db
    keys = range(200_001, 200_301)

    def contender(statement, triggers):
        async def run():
            await db.execute("INSERT INTO document SELECT unnest($1::int[]), 1, 'new'", list(keys))
            if not triggers:
                await drop_triggers(db)
            seconds = sum([(await timed(db.execute(statement, key)))[0] for key in keys])
            await db.execute("DELETE FROM document WHERE id > 200000")
            async with workload.authorizer() as authz:
                await authz.install()
            return seconds / len(keys)

        return run

    for name, statement in SINGLE:
        times = await interleaved(5, {on: contender(statement, on) for on in (True, False)})
        yield ratio(name, times[True], times[False])

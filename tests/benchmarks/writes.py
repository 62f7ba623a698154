"""Our own writes, with fsync on: a revocation that waits for workers, and a bulk import."""

import csv
import io

from asgi_hauth.cli.transfer import import_grants
from tests.workers import running_workers

from .measure import interleaved, ratio, timed
from .workload import ROLES

IMPORTED = 100_000


async def revocation(workload):
    db, grant = workload.db, ("leaver", "viewer", "document:1")
    await db.execute("CREATE TABLE plain (id int PRIMARY KEY)")

    async def plain_delete():
        await db.execute("INSERT INTO plain VALUES (1)")
        return (await timed(db.execute("DELETE FROM plain WHERE id = $1", 1)))[0]

    async def revoke():
        await authz.grant(*grant)
        assert all([await worker.check("leaver", "view", "document:1") for worker in workers])
        seconds, _ = await timed(authz.revoke(*grant))
        assert {await worker.check("leaver", "view", "document:1") for worker in workers} == {False}
        return seconds

    for count, target in ((1, None), (4, 10), (16, None)):
        model = "tests.benchmarks.workload:MODEL"
        async with (
            running_workers(workload.dsn, count, model=model) as workers,
            workload.authorizer() as authz,
        ):
            times = await interleaved(201, {"revoke": revoke, "delete": plain_delete})
        name = f"revoke() with {count} worker{'s' * (count > 1)} / one committed DELETE"
        yield ratio(name, times["revoke"], times["delete"], at_most=target)


async def bulk_import(workload):
    db, rng = workload.db, workload.rng
    rows = [(f"new-{n}", rng.choice(list(ROLES)), workload.any_object("document")) for n in range(IMPORTED)]

    def as_csv(lines):
        text = io.StringIO()
        csv.writer(text).writerows(lines)
        return text.getvalue().encode()

    sheet, bare = as_csv([("subject", "role", "object"), *rows]), as_csv(rows)

    async def copy():
        await db.execute("""
            CREATE TABLE twin (LIKE hauth.grants INCLUDING ALL);
            INSERT INTO twin OVERRIDING SYSTEM VALUE TABLE hauth.grants;
            ALTER TABLE twin ALTER id RESTART 1000000000""")
        columns = ["subject", "role", "object"]
        seconds, _ = await timed(
            db.copy_to_table("twin", source=io.BytesIO(bare), columns=columns, format="csv")
        )
        await db.execute("DROP TABLE twin")
        return seconds

    async def load():
        async with workload.authorizer() as authz:
            seconds, outcome = await timed(import_grants(authz, sheet))
        assert outcome.changed == IMPORTED
        await db.execute("""
            DELETE FROM hauth.grants WHERE subject LIKE 'user:new-%';
            DELETE FROM hauth.history WHERE subject LIKE 'user:new-%';
            DELETE FROM hauth.anchors a
            WHERE object <> 'root' AND NOT EXISTS (SELECT FROM hauth.grants WHERE object = a.object)""")
        await db.execute("VACUUM ANALYZE hauth.grants, hauth.history, hauth.anchors")
        return seconds

    times = await interleaved(3, {"import": load, "copy": copy})
    yield ratio("import of 100,000 grants / COPY", times["import"], times["copy"], at_most=10)

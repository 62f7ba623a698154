"""The standard workload with an owner column, a membership table, private rows and one Forbid."""

import copy
import random
from collections import defaultdict

from asgi_hauth import Authorizer, Entity, Forbid, FromColumn, FromTable, Model
from tests.reference import Reference

from .checks import QUESTIONS, warmed
from .lists import documents_under
from .measure import interleaved, ratio, settle, timed
from .workload import MODEL, ROLES

DELETED = Forbid(["*"], when={"deleted": True})
MEMBER_ROLES = {"guest": "viewer", "member": "editor", "lead": "lead"}
MEMBERS = FromTable("members", object="project_id", subject="user_id", role_column="role", roles=MEMBER_ROLES)
ACCESS = {
    "project": {"grants": [MEMBERS], "private": {"private": True}, "forbid": [DELETED]},
    "document": {"grants": [FromColumn("owner_id", role="author")]},
}
WITH_COLUMNS = Model(
    *(
        Entity(name, table=name, actions=plain.actions, parent=plain.parent, **ACCESS.get(name, {}))
        for name, plain in MODEL.entities.items()
    ),
    roles=ROLES,
)
OWNED_BY_ONE = 100_000

JOINED = """SELECT d.id, d.title FROM document d JOIN folder f ON f.id = d.parent_id
            JOIN project p ON p.id = f.parent_id WHERE NOT p.deleted AND"""
WAYS = ["d.owner_id = $1", "p.id IN (SELECT project_id FROM members WHERE user_id = $1)"]
BY_GRANT = {
    "folder": "f.id = 1",
    "department": "(p.parent_id = 1 AND NOT p.private)",
    "branch": "(p.parent_id IN (SELECT id FROM department WHERE parent_id = 1) AND NOT p.private)",
}


class Columns:
    """Every document has an owner, each user is in one project, and a twentieth of those has each flag."""

    def __init__(self, workload):
        self.workload, rng = workload, random.Random(workload.scale)
        projects = range(1, workload.sizes["project"] + 1)
        self.owners = {key: rng.choice(workload.users) for key in range(1, workload.sizes["document"] + 1)}
        self.members = [
            (rng.choice(projects), user, rng.choice(list(MEMBER_ROLES))) for user in workload.users
        ]
        self.private, self.deleted = (rng.sample(projects, len(projects) // 20) for _ in range(2))
        self.grants = defaultdict(dict)
        derived = [(user, MEMBER_ROLES[role], f"project:{key}") for key, user, role in self.members]
        derived += [(user, "author", f"document:{key}") for key, user in self.owners.items()]
        for grant in [*workload.grants, *derived]:
            self.grants[grant[0]][grant] = None
        self._flags = {
            "private": {f"project:{key}" for key in self.private},
            "forbids": {f"project:{key}": [DELETED] for key in self.deleted},
        }

    def check(self, user, action, obj):
        """Only the grants on the object's path go to the reference, which looks at each that it has."""
        reference = Reference(self.workload.parents, ROLES, **self._flags)
        candidates = ((user, role, node) for node in reference.path(obj) for role in ROLES)
        reference.grants = {grant: None for grant in candidates if grant in self.grants[user]}
        return reference.check(user, action, obj)

    async def load(self):
        db = self.workload.db
        await db.execute("""
            ALTER TABLE project ADD private boolean NOT NULL DEFAULT false,
                                ADD deleted boolean NOT NULL DEFAULT false;
            ALTER TABLE document ADD owner_id text;
            CREATE TABLE members (project_id int REFERENCES project, user_id text, role text,
                                  PRIMARY KEY (project_id, user_id));
            CREATE INDEX ON members (user_id)""")
        await db.execute(
            "UPDATE project SET private = id = ANY ($1), deleted = id = ANY ($2)", self.private, self.deleted
        )
        await db.copy_records_to_table("members", records=self.members)
        await self.set_owners(self.owners)
        await db.execute("CREATE INDEX ON document (owner_id)")

    async def set_owners(self, owners):
        db = self.workload.db
        await db.execute(
            "UPDATE document SET owner_id = o FROM unnest($1::int[], $2::text[]) new (k, o) WHERE id = k",
            *(list(owners), list(owners.values())),
        )
        await db.execute("CLUSTER document USING document_pkey")
        await db.execute("VACUUM ANALYZE")


async def beside_plain(workload, server_dsn):
    # Loaded afresh, so that the other parts keep their narrow tables.
    async with copy.copy(workload).loaded(server_dsn) as workload:
        columns, size = Columns(workload), f"{workload.sizes['document']:,} documents"
        await columns.load()
        async with Authorizer(WITH_COLUMNS, workload.dsn, lease=30, timeout=60) as authz:
            await authz.install()
            async with workload.authorizer(lease=30) as plain:
                questions, answers = workload.questions(QUESTIONS)
                contenders = {
                    "plain": await warmed(plain, questions, answers),
                    "columns": await warmed(authz, questions, [columns.check(*each) for each in questions]),
                }
                settle()
                misses = (await authz.status()).misses
                times = await interleaved(21, contenders)
                assert (await authz.status()).misses == misses, "the warm checks were not all warm"
            yield ratio(f"{size}, warm check: with / without", times["columns"], times["plain"], at_most=1.5)

            for user, level in zip(workload.users, BY_GRANT, strict=False):
                times = await first_page(columns, authz, user, level)
                yield ratio(f"{size}, grant on {level}, first 50: `where()` / by hand", *times, at_most=2)

            owned = range(workload.scale, workload.scale * OWNED_BY_ONE + 1, workload.scale)
            await columns.set_owners(dict.fromkeys(owned, "archivist"))
            await authz.sync()
            columns.grants["archivist"] = {("archivist", "author", f"document:{key}"): None for key in owned}
            times = await first_page(columns, authz, "archivist", "department")
            yield ratio(f"{size}, owner of 100,000, first 50: `where()` / by hand", *times, at_most=2)


async def first_page(columns, authz, user, level):
    """Our time, and that of the faster of two queries written for this user's one stored grant."""
    workload, grant = columns.workload, (user, "viewer", f"{level}:1")
    for other in await authz.grants(subject=user):
        await authz.revoke(user, other.role, other.object)
        del columns.grants[user][user, other.role, other.object]
    await authz.grant(*grant)
    columns.grants[user][grant] = None
    expected = []
    for key in sorted(candidates(workload, columns.grants[user])):
        if len(expected) < 50 and columns.check(user, "view", f"document:{key}"):
            expected.append(key)
    assert expected

    select, ways, page = JOINED, [*WAYS, BY_GRANT[level]], "ORDER BY 1 LIMIT 50"
    with_or = f"{select} ({' OR '.join(ways)}) {page}"
    with_union = f"{' UNION '.join(f'({select} {way} {page})' for way in ways)} {page}"

    async def ours():
        sql, args = await authz.where(user, "view", "document", alias="d")
        return await workload.db.fetch(f"SELECT d.id, d.title FROM document d WHERE {sql} {page}", *args)

    def contender(query):
        async def run():
            seconds, rows = await timed(query())
            assert [row["id"] for row in rows] == expected
            return seconds

        return run

    by_hand = {
        text: contender(lambda text=text: workload.db.fetch(text, user)) for text in (with_or, with_union)
    }
    trial = await interleaved(9, by_hand)
    times = await interleaved(61, {"ours": contender(ours), "by hand": by_hand[min(trial, key=trial.get)]})
    return times["ours"], times["by hand"]


def candidates(workload, grants):
    return {key for _, _, obj in grants for key in documents_under(workload, obj)}

"""The seeded company that every benchmark runs on."""

import contextlib
import itertools
import random
from collections import defaultdict

import asgi_hauth
from tests.databases import connected, fresh_database
from tests.reference import Reference

SIZES = {"branch": 20, "department": 400, "project": 4_000, "folder": 20_000, "document": 100_000}
LEVELS = list(SIZES)
ABOVE = dict(zip(LEVELS[1:], LEVELS, strict=False))
ACTIONS = ["view", "edit", "delete"]
ROLES = {
    "viewer": [f"{level}.view" for level in LEVELS],
    "editor": [f"{level}.{action}" for level in LEVELS for action in ("view", "edit")],
    "author": ["folder.view", "document.*"],
    "lead": ["project.*", "folder.*", "document.*", "grant"],
    "owner": ["*"],
}
GRANT_WEIGHTS = [1, 4, 20, 35, 40]
CHECK_WEIGHTS = [2, 4, 9, 15, 70]
NOBODY = Reference()


def model_in(package):
    parents = {level: {above: "parent_id"} for level, above in ABOVE.items()}
    entities = [
        package.Entity(level, table=level, actions=ACTIONS, parent=parents.get(level)) for level in LEVELS
    ]
    return package.Model(*entities, roles=ROLES)


MODEL = model_in(asgi_hauth)


class Workload:
    """A company's tree and grants, with the reference's answers about them."""

    def __init__(self, scale):
        self.scale = scale
        self.package = asgi_hauth
        self.rng = rng = random.Random(scale)
        self.sizes = {level: size * scale for level, size in SIZES.items()}
        self.users = [f"user-{number}" for number in range(10_000 * scale)]
        self.parents = {
            f"{level}:{key}": self.any_object(ABOVE[level]) if level in ABOVE else "root"
            for level, size in self.sizes.items()
            for key in range(1, size + 1)
        }
        self.children = defaultdict(list)
        for obj, parent in self.parents.items():
            self.children[parent].append(obj)
        grants = {}
        while len(grants) < 30_000 * scale:
            [level] = rng.choices(LEVELS, GRANT_WEIGHTS)
            grants[rng.choice(self.users), rng.choice(list(ROLES)), self.any_object(level)] = None
        self.grants = list(grants)
        # One reference for each user, since the reference looks at every grant that it has.
        self._references = {}
        for grant in self.grants:
            self._references.setdefault(grant[0], Reference(self.parents, ROLES)).grants[grant] = None

    def any_object(self, level):
        return f"{level}:{self.rng.randint(1, self.sizes[level])}"

    def check(self, user, action, obj):
        return self._references.get(user, NOBODY).check(user, action, obj)

    def questions(self, count, *, levels=None, verdicts=(True, False), distinct=False):
        """`(user, action, object)` and the reference's answers, which take the verdicts in turn."""
        questions, seen = [], set()
        answers = list(itertools.islice(itertools.cycle(verdicts), count))
        for allowed in answers:
            level = self.rng.choice(levels) if levels else self.rng.choices(LEVELS, CHECK_WEIGHTS)[0]
            for attempt in itertools.count(1):
                if attempt % 2000 == 0:  # no unused object is left this high in the tree
                    level = "document"
                user, action, obj = question = self._candidate(level, allowed)
                if obj and not (distinct and seen & {user, obj}) and self.check(*question) is allowed:
                    break
            seen |= {user, obj}
            questions.append((user, action, obj))
        order = self.rng.sample(range(count), count)
        return [questions[i] for i in order], [answers[i] for i in order]

    def _candidate(self, level, allowed):
        user, _, obj = self.rng.choice(self.grants)
        if not allowed:
            obj = self.any_object(level)
        while obj and not obj.startswith(level):
            obj = self.rng.choice(self.children.get(obj) or [None])
        return user, self.rng.choice(ACTIONS), obj

    def authorizer(self, **options):
        return self.package.Authorizer(model_in(self.package), self.dsn, **{"timeout": 60, **options})

    @contextlib.asynccontextmanager
    async def loaded(self, server_dsn):
        async with fresh_database(server_dsn) as self.dsn, connected(self.dsn) as self.db:
            for level, size in self.sizes.items():
                await self.db.execute(f"CREATE TABLE {level} (id int PRIMARY KEY, parent_id int, title text)")
                rows = [
                    (
                        key,
                        int(self.parents[f"{level}:{key}"].partition(":")[2] or 0) or None,
                        f"{level} {key}",
                    )
                    for key in range(1, size + 1)
                ]
                await self.db.copy_records_to_table(level, records=rows)
                if level in ABOVE:
                    await self.db.execute(f"""
                        CREATE INDEX ON {level} (parent_id);
                        ALTER TABLE {level} ADD FOREIGN KEY (parent_id) REFERENCES {ABOVE[level]}""")
            async with self.authorizer() as authz:
                await authz.install()
                await authz.grant_many(self.grants)
            # For the peers written in SQL: the same grants, as an application would store them.
            await self.db.execute("CREATE TABLE own_grants (who text, entity text, key int, role text)")
            rows = [
                (user, obj.split(":")[0], int(obj.split(":")[1]), role) for user, role, obj in self.grants
            ]
            await self.db.copy_records_to_table("own_grants", records=rows)
            await self.db.execute("CREATE INDEX ON own_grants (who, entity, key, role)")
            await self.db.execute("VACUUM ANALYZE")
            yield self

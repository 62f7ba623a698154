"""Random models that read access from their own tables, whose data changes in plain SQL."""

import dataclasses
import uuid
from datetime import UTC, datetime, timedelta

from asgi_hauth import (
    ANYONE,
    EVERYONE,
    Entity,
    Forbid,
    FromColumn,
    FromRow,
    FromTable,
    Group,
    Members,
    Model,
    Not,
)

from .worlds import ACTIONS, GROUPS, USERS, World, random_model

BADGE = uuid.UUID("abcdefab-1111-4111-8111-111111111111")
IDS = {
    "bigint": [7, -1, 2**63 - 1],
    "uuid": [BADGE],
    "text": [*USERS[:4], "7", "007", ""],
    "varchar(50)": USERS,
}
# Some differ from what a column prints only in spelling, and so must get nothing from it.
MORE_USERS = ["7", "007", "-1", str(2**63 - 1), str(2**63), str(BADGE), str(BADGE).upper()]
FLAGS = {
    "Mood": ("mood", ["calm", "it's", "wild"]),
    "flag": ("boolean", [True, False]),
    "n": ("smallint", [0, 1, -2]),
    "word%": ("text", ["a", "b\\", ""]),
    "badge": ("uuid", [BADGE, uuid.UUID(int=1)]),
    "gone": ("json", ["{}"]),  # has no equality, so it is compared only with None
}
FLAG_COLUMNS = ", ".join(f'"{name}" {kind}' for name, (kind, _) in FLAGS.items())
NOW = datetime.now(UTC)
EXPIRIES = [None, None, NOW - timedelta(hours=1), NOW + timedelta(days=1), NOW + timedelta(days=2)]


def matches(when, row):
    def passes(wanted, value):
        if isinstance(wanted, Not):
            return not passes(wanted.value, value)
        return value in wanted if isinstance(wanted, list) else value == wanted

    return all(passes(wanted, row[column]) for column, wanted in (when or {}).items())


class AccessWorld(World):
    """`reference` has the stored grants alone. `truth` adds what the tables say, as Python reads it."""

    def __init__(self, rng, db, tree=None):
        super().__init__(rng, db, tree or random_model(rng))
        self.tree, names = self.model, list(self.model.entities)
        self.user_ids = [*USERS, *MORE_USERS]
        self.users = [*self.users, *MORE_USERS, None]
        self.team = rng.choice(names)
        self.groups = [*GROUPS, *(Group("members", of=(self.team, key)) for key in self.keys[self.team])]
        self.id_types = {table: rng.choice(list(IDS)) for table in [*names, "shares", "crew", "people"]}
        self.roles = {
            **self.tree.roles,
            "viewer": [f"{name}.view" for name in names],
            "editor": [f"{name}.{action}" for name in names for action in ACTIONS],
            "sharer": ["grant", *(f"{name}.view" for name in names)],
        }
        # The arguments are kept as written, so that the truth does not depend on how the model reads them.
        self.sources = {name: self._some_sources(name) for name in names}
        self.private = {name: self._when() for name in names if rng.random() < 0.6}
        self.forbids = {name: [self._forbid(name) for _ in range(rng.choice([0, 0, 1, 2]))] for name in names}
        self.crew = {"object": "team", "user": "who", "when": self._when(optional=True)}
        self.people = {"subject": "who", "role": rng.choice(list(self.roles)), "when": self._when()}
        self.model = Model(
            *map(self._entity, self.tree.entities.values()),
            roles=self.roles,
            root_actions=self.tree.root_actions,
            root_grants=[FromTable("people", **self.people)],
        )
        self.reference.roles = dict(self.model.roles)

    @property
    def truth(self):
        return self._truth

    async def create_tables(self):
        await super().create_tables()
        types, team = self.id_types, self.types[self.team]
        await self.db.execute(f"""
            CREATE TYPE mood AS ENUM ('calm', 'it''s', 'wild');
            CREATE TABLE crew (team {team}, who {types["crew"]}, {FLAG_COLUMNS});
            CREATE TABLE people (who {types["people"]}, {FLAG_COLUMNS})""")
        for name, entity in self.model.entities.items():
            added = [f"owner {types[name]}", f"team {team}", *FLAG_COLUMNS.split(", ")]
            await self.db.execute(f"""
                ALTER TABLE "{entity.table}" {", ".join(f"ADD {column}" for column in added)};
                CREATE TABLE "S {name}" (
                    target {self.types[name]}, who {types["shares"]}, team {team}, until timestamptz,
                    {FLAG_COLUMNS})""")

    async def build(self, authz):
        await super().build(authz)
        for table in self._side_tables() * 4:
            await self.insert(table)
        for name in self.model.entities:
            for key in self.keys[name]:
                await self.edit(name, key, most=8)
        await authz.sync()
        await self.read_truth()

    async def change(self):
        steps = [self.edit, self.edit, self.edit, self.insert, self.update, self.remove, self.grant_to_team]
        await self.rng.choice([*steps, super().change, super().change, super().change])()
        await self.authz.sync()
        await self.read_truth()

    async def edit(self, name=None, key=None, most=2):
        if name is None:
            name, key = self._any_key()
        owners = {"owner": IDS[self.id_types[name]], "team": self.keys[self.team]}
        settings, values = self._settings(owners, most)
        where = f'"user" = ${len(values) + 1}'
        await self.db.execute(
            f'UPDATE "{self.model.entities[name].table}" SET {settings} WHERE {where}', *values, key
        )

    async def insert(self, table=None):
        table = table or self.rng.choice(self._side_tables())
        row = self._row(self._choices(table), len(FLAGS) + 4)
        columns, slots = (
            ", ".join(f'"{column}"' for column in row),
            ", ".join(f"${n + 1}" for n in range(len(row))),
        )
        await self.db.execute(f'INSERT INTO "{table}" ({columns}) VALUES ({slots})', *row.values())

    async def update(self):
        table = self.rng.choice(self._side_tables())
        settings, values = self._settings(self._choices(table), 2)
        await self.db.execute(f'UPDATE "{table}" SET {settings} WHERE {self._some_rows(table)}', *values)

    async def remove(self):
        table = self.rng.choice(self._side_tables())
        if self.rng.random() < 0.2:
            await self.db.execute(f'TRUNCATE "{table}"')
        else:
            await self.db.execute(f'DELETE FROM "{table}" WHERE {self._some_rows(table)}')

    async def grant_to_team(self):
        if teams := [group for group in self.groups if group.of in self.reference.parents]:
            key = (
                self.rng.choice(teams),
                self.rng.choice(sorted(self.roles)),
                self.rng.choice(self.existing()),
            )
            await self.authz.grant(*key)
            self.reference.grants[key] = None

    async def read_truth(self):
        stored = self.reference
        truth = self._truth = dataclasses.replace(
            stored, grants=dict(stored.grants), memberships=set(stored.memberships), private=set(), forbids={}
        )
        self.derived = set()
        for name, entity in self.model.entities.items():
            for row in await self.db.fetch(f'SELECT * FROM "{entity.table}"'):
                self._read_row(name, row)
            for row in await self.db.fetch(f'SELECT * FROM "S {name}"'):
                for kind, _, options in self.sources[name]:
                    if kind is FromTable and row["target"] is not None:
                        self._derive(options["subject"], options, row, f"{name}:{row['target']}")
        for row in await self.db.fetch("SELECT * FROM people"):
            self._derive("who", self.people, row, "root")
        for row in await self.db.fetch("SELECT * FROM crew"):
            if matches(self.crew["when"], row) and None not in (row["team"], row["who"]):
                truth.memberships.add((Group("members", of=(self.team, row["team"])), str(row["who"])))

    def _read_row(self, name, row):
        obj = f"{name}:{row['user']}"
        for kind, first, options in self.sources[name]:
            if kind is FromColumn:
                self._derive(first, options, row, obj)
            elif kind is FromRow and matches(options["when"], row):
                self._give((first, options["role"], obj), None)
        if name in self.private and matches(self.private[name], row):
            self._truth.private.add(obj)
        self._truth.forbids[obj] = [forbid for forbid, when in self.forbids[name] if matches(when, row)]

    def _derive(self, column, options, row, obj):
        role = options.get("role") or options["roles"].get(row[options["role_column"]])
        if role is None or row[column] is None or not matches(options["when"], row):
            return
        subject = (
            Group("members", of=(self.team, row[column])) if options.get("members_of") else str(row[column])
        )
        if subject != "":
            self._give((subject, role, obj), row["until"] if options.get("expires") else None)

    def _give(self, key, expires):
        if expires is None or expires > NOW:
            self.derived.add(key)
        earlier = self._truth.grants.get(key, expires)
        self._truth.grants[key] = earlier and expires and max(earlier, expires)

    def _entity(self, plain):
        name = plain.name
        return Entity(
            name,
            table=plain.table,
            actions=plain.actions,
            parent=plain.parent,
            key=plain.key,
            grants=[kind(first, **options) for kind, first, options in self.sources[name]],
            members=Members("crew", **self.crew) if name == self.team else None,
            private=self.private.get(name),
            forbid=[forbid for forbid, _ in self.forbids[name]],
        )

    def _some_sources(self, name):
        rng, roles = self.rng, sorted(self.roles)
        column = rng.choice(["Mood", "flag", "n", "word%"])
        by_value = {
            "role_column": column,
            "roles": {value: rng.choice(roles) for value in FLAGS[column][1][:2]},
        }
        shares = {"object": "target", "expires": rng.choice([None, "until"])}
        candidates = [
            (FromColumn, "owner", {}),
            (FromColumn, "team", {"members_of": self.team}),
            (FromRow, rng.choice([EVERYONE, ANYONE, GROUPS[0], self.groups[-1]]), {"when": self._when()}),
            (FromTable, f"S {name}", {**shares, "subject": "who", "role": None, **by_value}),
            (FromTable, f"S {name}", {**shares, "subject": "team", "members_of": self.team}),
        ]
        return [
            (kind, first, {"role": rng.choice(roles), "when": self._when(optional=True), **options})
            for kind, first, options in candidates
            if rng.random() < 0.5
        ]

    def _forbid(self, name):
        rng, below = self.rng, sorted(self.tree.at_or_below(name))
        above = [other for other in ["root", *self.tree.entities] if name in self.tree.at_or_below(other)]
        actions = rng.sample(["*", "grant", f"{rng.choice(below)}.*", *(f"{each}.edit" for each in below)], 2)
        unless = rng.choice([None, "view", "grant", "administer", *(f"{other}.view" for other in above)])
        when = self._when(optional=unless is not None)
        return Forbid(actions, when=when, unless=unless), when

    def _when(self, optional=False):
        if optional and self.rng.random() < 0.6:
            return None
        when = {}
        for column in self.rng.sample(sorted(FLAGS), self.rng.choice([1, 1, 2])):
            values = [None] if column == "gone" else [None, *FLAGS[column][1]]
            wanted = self.rng.choice(
                [self.rng.choice(values), self.rng.sample(values, len(values) // 2 or 1)]
            )
            when[column] = Not(wanted) if self.rng.random() < 0.25 else wanted
        return when

    def _side_tables(self):
        return ["crew", "crew", "people", *(f"S {name}" for name in self.model.entities)]

    def _choices(self, table):
        if table == "people":
            return {"who": IDS[self.id_types["people"]]}
        teams = {"team": self.keys[self.team]}
        if table == "crew":
            return {"who": IDS[self.id_types["crew"]], **teams}
        return {
            "target": self.keys[table[2:]],
            "who": IDS[self.id_types["shares"]],
            "until": EXPIRIES,
            **teams,
        }

    def _row(self, choices, most):
        choices = {**choices, **{column: values for column, (_, values) in FLAGS.items()}}
        columns = self.rng.sample(sorted(choices), min(most, len(choices)))
        return {column: self.rng.choice([None, *choices[column] * 3]) for column in columns}

    def _settings(self, choices, most):
        row = self._row(choices, most)
        return ", ".join(f'"{column}" = ${n}' for n, column in enumerate(row, 1)), list(row.values())

    def _some_rows(self, table):
        return f'ctid IN (SELECT ctid FROM "{table}" ORDER BY ctid OFFSET {self.rng.randint(0, 2)} LIMIT 2)'

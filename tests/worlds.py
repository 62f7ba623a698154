"""Random models and data, kept in PostgreSQL and in the reference at once."""

import uuid
from datetime import UTC, datetime, timedelta

from asgi_hauth import EVERYONE, ConfigurationError, Conflict, Entity, Group, Model, Principal

from .reference import Reference

KEY_TYPES = ["smallint", "integer", "bigint", "uuid", "text", "varchar(40)", 'text COLLATE "POSIX"']
TEXT_KEYS = ["", "root", "a:b", "7", "07", "é 42", "o'k", 'q"', "%s", "a\\b", "x\ny", "{1,2}", "NULL", "Я"]
USERS = ["ann", "u+1@example.com", "idp/é 42", "ops", "group:ops", "everyone"]
GROUPS = [Group("ops"), Group("dev"), Group("ann"), Group("все")]
ACTIONS = ["view", "edit"]


def random_model(rng):
    names = ["a", "b", "папка", "d-d"][: rng.randint(1, 4)]
    while True:
        entities = []
        for index, name in enumerate(names):
            # Mostly upward, but also to itself and to entities below.
            parents = [p for i, p in enumerate(names) if rng.random() < (0.7 if i < index else 0.25)]
            rng.shuffle(parents)
            parent = {p: f"In {p}" for p in parents}
            entities.append(Entity(name, table=f"T {name}%", actions=ACTIONS, parent=parent, key="user"))
        try:
            return Model(*entities, roles={"all": ["*"], "first": [f"{names[0]}.*"]}, root_actions=ACTIONS)
        except ConfigurationError:
            continue


class World:
    """There are no foreign keys, so deletes leave dangling parents and moves make loops."""

    def __init__(self, rng, db, model):
        self.rng, self.db, self.model = rng, db, model
        self.types = {name: rng.choice(KEY_TYPES) for name in model.entities}
        self.keys = {name: self._some_keys(kind) for name, kind in self.types.items()}
        self.reference = Reference(roles=dict(model.roles))
        self.user_ids, self.groups, self.derived = USERS, GROUPS, set()
        self.users = [*USERS, Principal("ann", groups=["ops"]), Principal("new", groups=["dev", "none"])]
        self.objects = ["root", *(f"{name}:{key}" for name, keys in self.keys.items() for key in keys)]

    @property
    def truth(self):
        return self.reference

    async def create_tables(self):
        for name, entity in self.model.entities.items():
            links = "".join(f', "{column}" {self.types[parent]}' for parent, column in entity.parent.items())
            await self.db.execute(
                f'CREATE TABLE "{entity.table}" ("user" {self.types[name]} PRIMARY KEY{links})'
            )

    async def build(self, authz):
        self.authz = authz
        await self.create_tables()
        await authz.install()
        for name, keys in self.keys.items():
            for key in keys[1:]:
                await self.put(name, key)
        for step in [self.set_role] * 4 + [self.grant] * 14 + [self.add_member] * 5:
            await step()

    def actions_on(self, entity):
        below = sorted(self.model.at_or_below(entity))
        return [*ACTIONS, "grant", "administer", *(f"{name}.edit" for name in below)]

    def existing(self):
        return ["root", *self.reference.parents]

    async def change(self):
        steps = [self.move, self.move, self.delete, self.rekey, self.grant, self.grant, self.revoke]
        await self.rng.choice([*steps, self.expire, self.set_role, self.add_member, self.remove_member])()
        await self.authz.sync()

    async def put(self, name, key):
        entity = self.model.entities[name]
        links = {p: self.rng.choice(self.keys[p]) if self.rng.random() < 0.7 else None for p in entity.parent}
        columns = ['"user"', *(f'"{column}"' for column in entity.parent.values())]
        await self.db.execute(
            f'INSERT INTO "{entity.table}" VALUES ({", ".join(f"${i + 1}" for i in range(len(columns)))}) '
            f'ON CONFLICT ("user") DO UPDATE SET {", ".join(f"{c} = excluded.{c}" for c in columns)}',
            *(key, *links.values()),
        )
        parents = [f"{parent}:{value}" for parent, value in links.items() if value is not None]
        self.reference.parents[f"{name}:{key}"] = [*parents, "root"][0]

    async def move(self):
        await self.put(*self._any_key())

    async def delete(self):
        name, key = self._any_key()
        await self.db.execute(f'DELETE FROM "T {name}%" WHERE "user" = $1', key)
        self.reference.parents.pop(f"{name}:{key}", None)
        self.reference.grants = {
            (subject, role, obj): expires
            for (subject, role, obj), expires in self.reference.grants.items()
            if f"{name}:{key}" not in (obj, getattr(subject, "of", None))
        }

    async def rekey(self):
        name, key = self._any_key()
        parents = self.reference.parents
        free = [other for other in self.keys[name] if f"{name}:{other}" not in parents]
        if free and (old := f"{name}:{key}") in parents:
            new = f"{name}:{free[0]}"
            await self.db.execute(f'UPDATE "T {name}%" SET "user" = $2 WHERE "user" = $1', key, free[0])
            parents[new] = parents.pop(old)
            grants = self.reference.grants.items()
            renamed = {old: new, Group("members", of=old): Group("members", of=new)}
            self.reference.grants = {(renamed.get(s, s), r, renamed.get(o, o)): e for (s, r, o), e in grants}

    async def grant(self):
        rng = self.rng
        subject = rng.choice([*USERS, *USERS, *GROUPS, EVERYONE])
        key = subject, rng.choice(sorted(self.reference.roles)), rng.choice(self.existing())
        expires = rng.choice([None, None, datetime.now(UTC) + timedelta(days=1)])
        await self.authz.grant(*key, expires=expires)
        self.reference.grants[key] = expires

    async def revoke(self):
        if self.reference.grants:
            key = self.rng.choice(list(self.reference.grants))
            assert await self.authz.revoke(*key)
            del self.reference.grants[key]

    async def expire(self):
        if grants := await self.authz.grants():
            grant = self.rng.choice(grants)
            past = datetime.now(UTC) - timedelta(hours=1)
            await self.db.execute("UPDATE hauth.grants SET expires = $2 WHERE id = $1", grant.id, past)
            self.reference.grants[grant.subject, grant.role, grant.object] = past

    async def set_role(self):
        known = [f"{name}.{action}" for name in ("root", *self.keys) for action in (*ACTIONS, "*")]
        name = self.rng.choice(["r1", "r2", "r 3"])
        actions = self.rng.sample([*known, "grant", "administer"], self.rng.randint(0, 4))
        await self.authz.set_role(name, actions)
        self.reference.roles[name] = frozenset(actions)

    async def add_member(self):
        group, member = self.rng.choice(GROUPS), self.rng.choice([*USERS, *GROUPS])
        cycle = member in self.reference.subjects(Principal("nobody", groups=[group]))
        try:
            await self.authz.add_member(group, member)
        except Conflict:
            assert cycle
        else:
            assert not cycle
            self.reference.memberships.add((group, member))

    async def remove_member(self):
        if self.reference.memberships:
            membership = self.rng.choice(sorted(self.reference.memberships, key=repr))
            assert await self.authz.remove_member(*membership)
            self.reference.memberships.remove(membership)

    def _any_key(self):
        name = self.rng.choice(list(self.keys))
        return name, self.rng.choice(self.keys[name])

    def _some_keys(self, kind):
        if kind == "uuid":
            return [uuid.UUID(int=self.rng.getrandbits(128)) for _ in range(6)]
        if kind.startswith(("text", "varchar")):
            return self.rng.sample(TEXT_KEYS, 6)
        top = {"smallint": 2**15, "integer": 2**31, "bigint": 2**63}[kind]
        return self.rng.sample([-top, -1, 0, 1, 2, 7, 10, top - 1], 6)

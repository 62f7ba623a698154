"""The last release, taken from git history, and the data that it is made to store.

That release imports this module too, so it uses only what the release had. To cover more stored data,
add to `fill`, and to `contents` if no call there shows it.
"""

import asyncio
import importlib.util
import json
import os
import subprocess
import sys
import tempfile
import zipfile
from datetime import UTC, datetime
from itertools import product
from pathlib import Path

import asyncpg

import asgi_hauth
from asgi_hauth import EVERYONE, Authorizer, Entity, Group, Model, Principal

COMMIT = "10fd24f"
REPOSITORY = Path(__file__).parents[1]

TABLES = """
CREATE TABLE branches (id integer PRIMARY KEY, name text);
CREATE TABLE warehouses (id bigint PRIMARY KEY, name text, branch_id integer REFERENCES branches);
CREATE TABLE bins (code text PRIMARY KEY, warehouse_id bigint REFERENCES warehouses);
CREATE INDEX ON warehouses (branch_id);
CREATE INDEX ON bins (warehouse_id);
INSERT INTO branches VALUES (4, 'North'), (5, 'South');
INSERT INTO warehouses VALUES (1, 'Quay', 5), (2, 'Yard', 5), (3, 'Depot', 4), (6, 'Shed', 4), (7, 'Hut', 4);
INSERT INTO bins VALUES ('a:1', 1), ('Zoë', 3);
"""
ACTIONS = ["view", "edit"]
MODEL = Model(
    Entity("branch", table="branches", actions=ACTIONS, label="name"),
    Entity("warehouse", table="warehouses", parent={"branch": "branch_id"}, actions=ACTIONS, label="name"),
    Entity("bin", table="bins", key="code", parent={"warehouse": "warehouse_id"}, actions=ACTIONS),
    roles={"full-access": ["*"], "keeper": ["warehouse.*", "bin.*", "grant"]},
)
# For the command line, which is given the database in HAUTH_DATABASE.
AUTHORIZER = Authorizer(MODEL, lambda: None)

USERS = [
    "owner",
    "head",
    "deputy",
    "temp",
    "auditor",
    "lapsed",
    "rekeyed",
    "deleted",
    "left",
    "=Zoë",
    "stranger",
]
OBJECTS = ["branch:4", "branch:5", *(f"warehouse:{key}" for key in (1, 2, 3, 6, 7, 8)), "bin:a:1", "bin:Zoë"]
QUESTIONS = list(product(USERS, ACTIONS, OBJECTS))
FAR_OFF = datetime(2090, 1, 2, 3, 4, 5, 6, UTC)

_GRANT_FIELDS = ("id", "subject", "role", "object", "expires", "author", "created", "expired")
_CHANGE_FIELDS = ("id", "at", "actor", "kind", "subject", "role", "object", "group", "before", "after")


class HistoryMissing(Exception):
    """This copy of the project does not hold the release's commit."""


def unpack(folder):
    """Puts the release's `asgi_hauth` into the folder."""
    with tempfile.TemporaryFile() as archive:
        command = ["git", "archive", "--format=zip", COMMIT, "asgi_hauth"]
        try:
            subprocess.run(command, cwd=REPOSITORY, stdout=archive, stderr=subprocess.PIPE, check=True)
        except (FileNotFoundError, subprocess.CalledProcessError) as error:
            reason = getattr(error, "stderr", b"git is not installed").decode().strip()
            raise HistoryMissing(
                f"Release {COMMIT} cannot be read from git history ({reason}). "
                "Use a full clone, or run `git fetch --unshallow`."
            ) from error
        zipfile.ZipFile(archive).extractall(folder)
    return folder


def import_beside_todays(folder):
    """Under a name inside our package, since the release knows its own modules by that prefix."""
    spec = importlib.util.spec_from_file_location(
        "asgi_hauth.released", Path(folder, "asgi_hauth/__init__.py")
    )
    package = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(package)
    return package


async def run(folder, dsn, module, *arguments):
    """What `python -m module` prints, with the `asgi_hauth` that is in the folder."""
    settings = {
        "PYTHONPATH": os.pathsep.join([str(folder), str(REPOSITORY)]),
        "HAUTH_AUTHORIZER": "tests.last_release:AUTHORIZER",
        "HAUTH_DATABASE": dsn,
    }
    process = await asyncio.create_subprocess_exec(
        sys.executable,
        "-m",
        module,
        *arguments,
        cwd=folder,
        env=os.environ | settings,
        stdout=subprocess.PIPE,
    )
    output, _ = await process.communicate()
    assert process.returncode == 0, f"{module} {arguments} failed. Its message is on stderr."
    return output


async def fill(authz, db):
    await db.execute(TABLES)
    await authz.install()

    await authz.set_role("reader", ["branch.view"])
    await authz.set_role("reader", ["branch.view", "warehouse.view", "bin.view"])
    await authz.set_role("short-lived", ["bin.edit"])
    await authz.delete_role("short-lived")

    await authz.add_member(Group("audit"), Group("juniors"))
    await authz.add_member(Group("juniors"), "auditor")
    await authz.add_member(Group("juniors"), "left")
    await authz.remove_member(Group("juniors"), "left")

    await authz.grant("owner", "full-access", "root")
    await authz.grant("=Zoë", "keeper", "bin:Zoë", expires=FAR_OFF)
    await authz.grant(Group("audit"), "reader", "branch:4")
    await authz.grant(Group("vouched"), "keeper", "warehouse:2")
    await authz.grant(EVERYONE, "reader", "bin:a:1")
    await authz.grant("left", "keeper", "branch:5")
    await authz.revoke("left", "keeper", "branch:5")

    await authz.acting_as("owner").grant("head", "full-access", "branch:5")
    await authz.acting_as("head").grant("deputy", "keeper", "warehouse:1", expires=FAR_OFF)
    await authz.acting_as("deputy").grant("temp", "keeper", "bin:a:1", expires=FAR_OFF)

    await authz.grant("lapsed", "keeper", "branch:4", expires=FAR_OFF)
    await authz.grant("rekeyed", "keeper", "warehouse:6")
    await authz.grant("deleted", "keeper", "warehouse:7")
    await db.execute("""
        UPDATE hauth.grants SET expires = '2001-01-01Z' WHERE subject = 'user:lapsed';
        UPDATE warehouses SET id = 8 WHERE id = 6;
        DELETE FROM warehouses WHERE id = 7""")
    await authz.sync()


async def contents(authz):
    """All that the public calls show, as JSON would carry it."""

    def fields(records, names):
        return [{name: getattr(record, name) for name in names} for record in records]

    found = {
        "grants": fields(await authz.grants(expired=None, limit=1000), _GRANT_FIELDS),
        "history": fields(await authz.history(limit=1000), _CHANGE_FIELDS),
        "history of a branch": fields(await authz.history(within="branch:4", limit=1000), _CHANGE_FIELDS),
        "roles": {name: sorted(actions) for name, actions in (await authz.roles()).items()},
        "members": {group.name: await authz.members(group) for group in await authz.groups()},
        "allowed": [question for question in QUESTIONS if await authz.check(*question)],
        "vouched": sorted(await authz.actions(Principal("stranger", ["vouched"]), "warehouse:2")),
        "objects": {user: await authz.objects(user, "view", "warehouse") for user in USERS},
        "users": {obj: await authz.users("view", obj) for obj in OBJECTS},
        "paths": {obj: await authz.path(obj) for obj in OBJECTS},
    }
    return json.loads(json.dumps(found, default=_spelled))


def _spelled(value):
    if isinstance(value, datetime):
        return value.isoformat()
    return {"everyone": True} if value is EVERYONE else {"group": value.name}


async def _fill_and_print(dsn):
    assert Path(asgi_hauth.__file__).parents[1] != REPOSITORY, "this is today's code, not the release"
    db = await asyncpg.connect(dsn)
    async with Authorizer(MODEL, dsn, timeout=10) as authz:
        await fill(authz, db)
        print(json.dumps(await contents(authz)))
    await db.close()


if __name__ == "__main__":
    asyncio.run(_fill_and_print(os.environ["HAUTH_DATABASE"]))

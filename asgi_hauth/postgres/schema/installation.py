"""Putting our schema and triggers in, checking that they are there, and taking them out."""

import json
import logging
import re
from dataclasses import dataclass
from typing import Any

import asyncpg

from ...errors import ConfigurationError, NotInstalled
from ...model import Model
from ..drivers.asyncpg import INSTALL_HINT, Connection
from ..quoting import quote_name, quote_table, quote_text, quote_texts
from ..statements import Statements, migrations
from .catalog import Tables, read_tables

logger = logging.getLogger("asgi_hauth.install")

STANDBY = "The database is a hot standby, whose lag would keep revoked access alive. Connect to the primary."
TRIGGERS_PER_ENTITY = 3
_ON_EACH_CHANGE = ("inserted", "updated_to", "updated_from", "deleted", "truncated")
OWN_TRIGGERS = {"grants": _ON_EACH_CHANGE, "memberships": _ON_EACH_CHANGE, "roles": ("changed",)}


@dataclass(frozen=True)
class Installation:
    """What a worker learns when it checks that the model is installed."""

    tables: Tables
    # Known only to roles that may read our schema. It changes when the server restarts or fails
    # over, after which transaction ids may be handed out a second time.
    secret: str


def script(sql: Statements, model: Model, prune: bool, adopt: bool) -> str:
    """Brings any database up to this model, when run in one transaction. Safe to run again."""
    steps = [sql["lock_installation"], sql["bootstrap"]]
    for version, text in migrations().items():
        steps.append(sql["migration"].format(version=version, script=sql.bind(text)))

    def call(function: str, *arguments: object) -> None:
        steps.append(f"SELECT {sql.schema}.{function}({', '.join(map(str, arguments))});")

    for entity in model.entities.values():
        names = map(quote_text, [entity.name, quote_table(entity.table), entity.key])
        parents = quote_text(json.dumps(dict(entity.parent), ensure_ascii=False))
        call("install_entity", *names, parents, quote_texts(entity.actions), bool(prune), bool(adopt))
    for role, actions in model.roles.items():
        call("install_role", quote_text(role), quote_texts(sorted(actions)), bool(adopt))
    call("install_leftovers", quote_texts(model.entities), quote_texts(model.roles), bool(prune))
    return "\n".join(steps) + "\n"


async def install(connection: Connection, sql: Statements, model: Model, prune: bool, adopt: bool) -> None:
    await _refuse_standby(connection, sql)
    for table in (await read_tables(connection, model)).values():
        for column in table.unindexed_parents():
            logger.warning(
                "%s has no index on %s, which makes lists slow. Run: CREATE INDEX ON %s (%s);",
                *(table.sql, quote_name(column)) * 2,
            )

    def relay(_: object, message: asyncpg.PostgresLogMessage) -> None:
        if message.sqlstate == "01000":
            logger.warning("%s", message.message)

    connection.add_log_listener(relay)
    try:
        await connection.execute(script(sql, model, prune, adopt))
    finally:
        if not connection.is_closed():
            connection.remove_log_listener(relay)


async def uninstall(connection: Connection, sql: Statements) -> None:
    ours = re.findall(
        r"^CREATE (TABLE|SEQUENCE|FUNCTION) (@schema@\.\w+)", "".join(migrations().values()), re.M
    )
    drops = " ".join(f"DROP {kind} IF EXISTS {name} CASCADE;" for kind, name in reversed(ours))
    await connection.execute(sql["lock_installation"] + sql.bind(sql["uninstall"].format(drops=drops)))


async def verify(connection: Connection, sql: Statements, model: Model) -> Installation:
    """Raises unless everything that this model relies on is installed."""
    await _refuse_standby(connection, sql)
    secret = await read_secret(connection, sql)
    firing = {tuple(row) for row in await connection.fetch(sql["own_triggers"])}
    for ours, names in OWN_TRIGGERS.items():
        if any((ours, name) not in firing for name in names):
            raise ConfigurationError(
                f"A trigger on {sql.schema}.{ours} is missing or disabled, so workers would miss "
                "revocations. `hauth doctor` shows the fix."
            )
    tables = await read_tables(connection, model)
    installed = await installed_entities(connection, sql)
    for name, table in tables.items():
        row = installed.get(name)
        if row is None or not table.is_installed_as(row) or table.unwatched_parents(row):
            raise NotInstalled(f"Entity {name!r} is not installed as the model has it. {INSTALL_HINT}")
        if row["triggers"] < TRIGGERS_PER_ENTITY:
            raise NotInstalled(f"Our triggers on {table.sql} are missing or disabled. {INSTALL_HINT}")
    fixed = {row["name"] for row in await connection.fetch(sql["roles"]) if row["fixed"]}
    if missing := model.roles.keys() - fixed:
        raise NotInstalled(f"The model's role {min(missing)!r} is not installed. {INSTALL_HINT}")
    return Installation(tables, secret)


async def read_secret(connection: Connection, sql: Statements) -> str:
    """Raises unless our schema is there, with every migration."""
    if not await connection.fetchval(sql["is_installed"]):
        raise NotInstalled(f"asgi_hauth is not installed in schema {sql.name!r}. {INSTALL_HINT}")
    [(secret, version)] = await connection.fetch(sql["installation"])
    if version < max(migrations()):
        raise NotInstalled(f"Schema {sql.name!r} was installed by an older asgi_hauth. {INSTALL_HINT}")
    return str(secret)


async def installed_entities(connection: Connection, sql: Statements) -> dict[str, Any]:
    return {row["name"]: row for row in await connection.fetch(sql["installed_entities"])}


async def _refuse_standby(connection: Connection, sql: Statements) -> None:
    if await connection.fetchval(sql["is_standby"]):
        raise ConfigurationError(STANDBY)

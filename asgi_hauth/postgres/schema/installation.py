"""Putting our schema and triggers in, checking that they are there, and taking them out."""

from __future__ import annotations

import json
import logging
import re
from dataclasses import dataclass

import asyncpg

from ...errors import ConfigurationError, NotInstalled
from ...model import Model
from ..drivers.asyncpg import INSTALL_HINT, Connection
from ..quoting import quote_name, quote_table, quote_text, quote_texts
from ..statements import Statements, migrations
from .catalog import Tables, read_tables

logger = logging.getLogger("asgi_hauth.install")

TRIGGERS_PER_ENTITY = 3
_ON_EACH_CHANGE = ("inserted", "updated_to", "updated_from", "deleted", "truncated")
OWN_TRIGGERS = {"grants": _ON_EACH_CHANGE, "memberships": _ON_EACH_CHANGE, "roles": ("changed",)}

_LOCK = "SELECT pg_advisory_xact_lock(hashtextextended('@channel@', 0));"

_BOOTSTRAP = """
DO $$
BEGIN
    IF to_regnamespace('@schema@') IS NULL THEN
        CREATE SCHEMA @schema@;
    END IF;
    IF to_regclass('@schema@.migrations') IS NULL AND NOT EXISTS (
        SELECT FROM pg_depend
        WHERE refclassid = 'pg_namespace'::regclass AND refobjid = to_regnamespace('@schema@')
          AND classid <> 'pg_default_acl'::regclass
    ) THEN
        CREATE TABLE @schema@.migrations (version integer PRIMARY KEY, applied timestamptz DEFAULT now());
    ELSIF to_regclass('@schema@.live_triggers') IS NULL THEN
        RAISE SQLSTATE 'HA001' USING MESSAGE =
            'Schema @schema@ holds other things. Pass schema= a name that is new or empty.';
    END IF;
END $$;
"""

_MIGRATION = """
DO $migration$
BEGIN
    IF NOT EXISTS (SELECT FROM @schema@.migrations WHERE version = {version}) THEN
        EXECUTE $script$
{script}
        $script$;
        INSERT INTO @schema@.migrations VALUES ({version});
    END IF;
END $migration$;
"""

_UNINSTALL = """
DO $$
BEGIN
    IF to_regclass('@schema@.live_triggers') IS NOT NULL THEN
        PERFORM @schema@.remove_triggers(e) FROM @schema@.entities e;
        {drops}
        DROP TABLE @schema@.migrations;
        BEGIN
            DROP SCHEMA @schema@;
        EXCEPTION WHEN dependent_objects_still_exist OR insufficient_privilege THEN
            NULL;  -- somebody else keeps things there, or made it for us
        END;
    END IF;
END $$;
"""


@dataclass(frozen=True)
class Installation:
    tables: Tables
    # Known only to roles that may read our schema. It changes when the server restarts or fails
    # over, after which transaction ids may be handed out a second time.
    secret: str


def script(sql: Statements, model: Model, prune: bool, adopt: bool) -> str:
    """Brings any database up to this model, when run in one transaction. Safe to run again."""
    steps = [_LOCK, _BOOTSTRAP]
    steps += [_MIGRATION.format(version=version, script=text) for version, text in migrations().items()]
    # Bound before any of the user's names are added.
    steps = [sql.bind(step) for step in steps]

    def call(function: str, *arguments: object) -> None:
        steps.append(f"SELECT {sql.schema}.{function}({', '.join(map(str, arguments))});")

    for entity in model.entities.values():
        names = map(quote_text, [entity.name, quote_table(entity.table), entity.key])
        parents = quote_text(json.dumps(dict(entity.parent), ensure_ascii=False))
        call("install_entity", *names, parents, quote_texts(entity.actions), prune, adopt)
    for role, actions in model.roles.items():
        call("install_role", quote_text(role), quote_texts(sorted(actions)), adopt)
    call("install_leftovers", quote_texts(model.entities), quote_texts(model.roles), prune)
    return "\n".join(steps) + "\n"


async def install(connection: Connection, sql: Statements, model: Model, prune: bool, adopt: bool) -> None:
    await _refuse_standby(connection)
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
    await connection.execute(sql.bind(_LOCK + _UNINSTALL.format(drops=drops)))


async def verify(connection: Connection, sql: Statements, model: Model) -> Installation:
    """Raises unless everything that this model relies on is installed."""
    await _refuse_standby(connection)
    if not await connection.fetchval("SELECT to_regclass($1) IS NOT NULL", f"{sql.schema}.live_triggers"):
        raise NotInstalled(f"asgi_hauth is not installed in schema {sql.name!r}. {INSTALL_HINT}")
    [(secret, version)] = await connection.fetch(sql["installation"])
    if version < max(migrations()):
        raise NotInstalled(f"Schema {sql.name!r} was installed by an older asgi_hauth. {INSTALL_HINT}")
    firing = {tuple(row) for row in await connection.fetch(sql["own_triggers"])}
    for ours, names in OWN_TRIGGERS.items():
        if any((ours, name) not in firing for name in names):
            raise ConfigurationError(
                f"A trigger on {sql.schema}.{ours} is missing or disabled, so workers would miss "
                "revocations. `hauth doctor` shows the fix."
            )
    tables = await read_tables(connection, model)
    installed = {row[0]: row[1:] for row in await connection.fetch(sql["installed_entities"])}
    for name, table in tables.items():
        oid, key, watched, triggers = installed.get(name, (None, None, (), 0))
        if (oid, key) != (table.oid, table.entity.key) or set(table.entity.parent.values()) - set(watched):
            raise NotInstalled(f"Entity {name!r} is not installed as the model has it. {INSTALL_HINT}")
        if triggers < TRIGGERS_PER_ENTITY:
            raise NotInstalled(f"Our triggers on {table.sql} are missing or disabled. {INSTALL_HINT}")
    fixed = {row[0] for row in await connection.fetch(sql["roles"]) if row[1]}
    if missing := sorted(model.roles.keys() - fixed):
        raise NotInstalled(f"The model's role {missing[0]!r} is not installed. {INSTALL_HINT}")
    return Installation(tables, secret)


STANDBY = "The database is a hot standby, whose lag would keep revoked access alive. Connect to the primary."


async def _refuse_standby(connection: Connection) -> None:
    if await connection.fetchval("SELECT pg_is_in_recovery()"):
        raise ConfigurationError(STANDBY)

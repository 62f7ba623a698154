"""Policies that can hide the application's rows from us."""

from collections.abc import Iterable

from ...errors import ConfigurationError
from ...model import Model
from ..drivers.asyncpg import Connection
from ..quoting import quote_text
from ..statements import named_queries
from .catalog import PlainTable, Tables

OWN_ROLE_HINT = (
    "Give the authorizer a database role of its own, with BYPASSRLS "
    "or a policy FOR ALL ... USING (true) and no restrictive one."
)


def policy_filters(table: str, command: str = "'r'") -> str:
    """An SQL condition, from expressions for the table's OID and for a command's letter."""
    return named_queries()["policy_filters"].format(table=table, command=command)


def restricted_entities(model: Model) -> set[str]:
    """Those on whose objects a `Forbid` or `private` can bear. A hidden row has no parent, so escapes it."""
    restricting = (name for name, entity in model.entities.items() if entity.forbid or entity.private)
    return {below for name in restricting for below in model.at_or_below(name)}


async def filtered_tables(connection: Connection, tables: Iterable[PlainTable]) -> list[str]:
    """Those whose rows a policy can hide from us. What it shows can change with no write to the table."""
    names = {table.oid: table.sql for table in tables}
    if not names:
        return []
    query = named_queries()["filtered_tables"].format(filters=policy_filters("relation"))
    return sorted(names[oid] for (oid,) in await connection.fetch(query, list(names)))


async def refuse_hidden_restrictions(connection: Connection, model: Model, tables: Tables) -> None:
    if filtered := await filtered_tables(connection, (tables[name] for name in restricted_entities(model))):
        raise hidden_restrictions(", ".join(filtered))


def hiding_restrictions(model: Model, tables: Tables) -> str | None:
    """A query for the tables that `refuse_hidden_restrictions` would name. None if there can be none."""
    names = sorted({tables[name].sql for name in restricted_entities(model)})
    if not names:
        return None
    rows = ", ".join(f"({name}, {name}::regclass::oid)" for name in map(quote_text, names))
    return f"SELECT name FROM (VALUES {rows}) ours (name, relation) WHERE {policy_filters('relation')}"


def hidden_restrictions(tables: str) -> ConfigurationError:
    return ConfigurationError(
        f"Row-level security can hide rows of {tables} from this database role, "
        f"and a hidden row would escape Forbid and private=. {OWN_ROLE_HINT}"
    )

"""An unknown database's tables and foreign keys, for proposing a model."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from ..drivers.asyncpg import Connection, Database
from .catalog import KEY_TYPES, widened

TIMEOUT_SECONDS = 60.0

# Leaves out partitions, extensions' tables, and any schema that we are installed in.
_TABLES = """
SELECT c.oid, n.nspname::text, c.relname::text, pg_table_is_visible(c.oid),
       c.relkind = 'r' AND NOT EXISTS (SELECT FROM pg_inherits WHERE c.oid IN (inhrelid, inhparent))
FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
WHERE c.relkind IN ('r', 'p') AND NOT c.relispartition
  AND n.nspname !~ '^pg_' AND n.nspname <> 'information_schema' AND has_schema_privilege(n.oid, 'USAGE')
  AND NOT EXISTS (SELECT FROM pg_class WHERE relnamespace = n.oid AND relname = 'live_triggers')
  AND NOT EXISTS (SELECT FROM pg_depend
                  WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'e')
ORDER BY 4 DESC, n.nspname, c.relname
"""

_COLUMNS = """
SELECT a.attrelid, a.attnum, a.attname::text,
       format_type(CASE t.typtype WHEN 'd' THEN t.typbasetype ELSE t.oid END, NULL), a.attnotnull,
       coalesce((SELECT collisdeterministic FROM pg_collation WHERE oid = a.attcollation), true)
FROM pg_attribute a JOIN pg_type t ON t.oid = a.atttypid
WHERE a.attrelid = ANY ($1::oid[]) AND a.attnum > 0 AND NOT a.attisdropped ORDER BY a.attnum
"""

_UNIQUE = """
SELECT indrelid, (indkey::int2[])[0:indnkeyatts - 1], indisprimary FROM pg_index
WHERE indrelid = ANY ($1::oid[]) AND indisunique AND indisvalid AND indimmediate
  AND indpred IS NULL AND indexprs IS NULL
ORDER BY indisprimary DESC, indexrelid
"""

_FOREIGN_KEYS = """
SELECT conrelid, conkey, confrelid, confkey, confdeltype = 'c' FROM pg_constraint
WHERE contype = 'f' AND conrelid = ANY ($1::oid[]) AND confrelid = ANY ($1::oid[]) ORDER BY conkey, oid
"""


class FoundColumn(NamedTuple):
    type: str
    required: bool
    id_type: str | None  # alike for a key and whatever can point to it; None if it can be neither


class ForeignKey(NamedTuple):
    target: FoundTable
    columns: dict[str, str]  # ours to the target's
    cascades: bool


@dataclass(eq=False)
class FoundTable:
    schema: str
    name: str
    on_search_path: bool
    plain: bool  # neither partitioned nor inherited
    columns: dict[str, FoundColumn] = field(default_factory=dict)
    primary_key: tuple[str, ...] = ()
    unique: list[tuple[str, ...]] = field(default_factory=list)  # the primary key first
    foreign_keys: list[ForeignKey] = field(default_factory=list, repr=False)


async def discover(dsn: str) -> list[FoundTable]:
    database = Database(dsn, TIMEOUT_SECONDS)
    try:
        return await database.snapshot(_read)
    finally:
        await database.close()


async def _read(connection: Connection) -> list[FoundTable]:
    tables = {row[0]: FoundTable(*row[1:]) for row in await connection.fetch(_TABLES)}
    names: dict[tuple[int, int], str] = {}
    for oid, number, name, sql_type, required, exact in await connection.fetch(_COLUMNS, list(tables)):
        names[oid, number] = name
        id_type = widened(KEY_TYPES[sql_type]) if exact and sql_type in KEY_TYPES else None
        tables[oid].columns[name] = FoundColumn(sql_type, required, id_type)
    for oid, numbers, primary in await connection.fetch(_UNIQUE, list(tables)):
        columns = tuple(names[oid, number] for number in numbers)
        tables[oid].unique.append(columns)
        if primary:
            tables[oid].primary_key = columns
    for oid, ours, target, theirs, cascades in await connection.fetch(_FOREIGN_KEYS, list(tables)):
        pairs = {names[oid, one]: names[target, other] for one, other in zip(ours, theirs, strict=True)}
        tables[oid].foreign_keys.append(ForeignKey(tables[target], pairs, cascades))
    return list(tables.values())

"""The model checked against PostgreSQL's catalog."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from ...core.objects import INTEGER_BITS
from ...errors import ConfigurationError, unknown
from ...model import Entity, Model
from ..drivers.asyncpg import Connection
from ..quoting import quote_name, quote_table

KEY_TYPES = {
    "smallint": "smallint",
    "integer": "integer",
    "bigint": "bigint",
    "uuid": "uuid",
    "text": "text",
    "character varying": "text",
}
_NOT_TABLES = {"p": "partitioned", "v": "a view", "m": "a materialized view", "f": "a foreign table"}

_COLUMNS = """
SELECT wanted.name, c.oid, n.nspname::text, c.relname::text, c.relkind::text,
       EXISTS (SELECT FROM pg_inherits WHERE c.oid IN (inhrelid, inhparent)),
       a.attname::text,
       format_type(CASE t.typtype WHEN 'd' THEN t.typbasetype ELSE t.oid END, NULL),
       coalesce((SELECT collisdeterministic FROM pg_collation WHERE oid = a.attcollation), true),
       EXISTS (SELECT FROM pg_index i WHERE i.indrelid = c.oid AND i.indkey[0] = a.attnum AND i.indisvalid
               AND i.indisunique AND i.indimmediate AND i.indnkeyatts = 1 AND i.indpred IS NULL),
       EXISTS (SELECT FROM pg_index i WHERE i.indrelid = c.oid AND i.indkey[0] = a.attnum AND i.indisvalid),
       (SELECT oid FROM pg_collation WHERE oid = a.attcollation AND collname <> 'default')
FROM unnest($1::text[]) AS wanted (name)
JOIN pg_class c ON c.oid = to_regclass(wanted.name)
JOIN pg_namespace n ON n.oid = c.relnamespace
JOIN pg_attribute a ON a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped
JOIN pg_type t ON t.oid = a.atttypid
"""


class Column(NamedTuple):
    type: str
    exact: bool  # equal only when the bytes are
    unique: bool
    indexed: bool
    collation: int | None  # None for the default, which gives way to any other


@dataclass(frozen=True)
class Table:
    """An entity's table, as the catalog has it."""

    entity: Entity
    oid: int
    name: str
    sql: str
    key_type: str
    columns: Mapping[str, Column]

    @property
    def wide_type(self) -> str:
        """A type that holds the key and any foreign key to it."""
        return widened(self.key_type)

    def unindexed_parents(self) -> list[str]:
        return [column for column in self.entity.parent.values() if not self.columns[column].indexed]


Tables: TypeAlias = Mapping[str, Table]


async def read_tables(connection: Connection, model: Model) -> Tables:
    """Raises with every mismatch at once."""
    rows: dict[str, list[Any]] = {quote_table(entity.table): [] for entity in model.entities.values()}
    for row in await connection.fetch(_COLUMNS, list(rows)):
        rows[row[0]].append(row)
    tables, problems = {}, []
    for name, entity in model.entities.items():
        try:
            tables[name] = _table(entity, rows[quote_table(entity.table)])
        except ConfigurationError as error:
            problems.append(f"Entity {name!r}: {error}")
    for name, table in tables.items():
        for parent, column in table.entity.parent.items():
            found = table.columns[column].type
            if parent in tables and widened(KEY_TYPES.get(found, found)) != tables[parent].wide_type:
                problems.append(
                    f"Entity {name!r}: column {column!r} is {found}, but the key of its parent {parent!r} "
                    f"is {tables[parent].key_type}. Name the column that refers to that key."
                )
            elif parent in tables and _clash(table.columns[column], tables[parent]):
                problems.append(
                    f"Entity {name!r}: column {column!r} and the key of its parent {parent!r} have "
                    "different collations, so PostgreSQL cannot compare them. Give them the same one."
                )
    if problems:
        raise ConfigurationError("\n".join(problems))
    return tables


def widened(key_type: str) -> str:
    return "bigint" if key_type in INTEGER_BITS else key_type


def _clash(link: Column, parent: Table) -> bool:
    return len({link.collation, parent.columns[parent.entity.key].collation} - {None}) > 1


def _table(entity: Entity, rows: list[Any]) -> Table:
    if not rows:
        raise ConfigurationError(
            f"table {entity.table!r} does not exist. Names are exact and case-sensitive; "
            "create the table, or correct table=."
        )
    _, oid, schema, name, kind, inherits = rows[0][:6]
    if kind != "r" or inherits:
        what = _NOT_TABLES.get(kind, "part of a partitioned or inherited table" if inherits else "no table")
        raise ConfigurationError(
            f"{entity.table!r} is {what}, so rows can leave it unseen by triggers. Use a plain table."
        )
    columns = {row[6]: Column(*row[7:]) for row in rows}
    links = [entity.key, *entity.parent.values()]
    for column in [*links, entity.label or entity.key]:
        if column not in columns:
            raise ConfigurationError(unknown("column", column, columns, f" in table {entity.table!r}"))
    for column in links:
        if not columns[column].exact:
            raise ConfigurationError(
                f"column {column!r} has a nondeterministic collation, so one row has several ids. "
                "Use a column with a deterministic one."
            )
    key = columns[entity.key]
    if key.type not in KEY_TYPES:
        raise ConfigurationError(
            f"key {entity.key!r} is {key.type}. "
            "Use a smallint, integer, bigint, uuid, text or varchar column."
        )
    if not key.unique:
        raise ConfigurationError(
            f"key {entity.key!r} is not unique in {entity.table!r}. Give that column alone a primary key "
            "or unique constraint that is not deferrable, or name another with key=."
        )
    return Table(entity, oid, name, f"{quote_name(schema)}.{quote_name(name)}", KEY_TYPES[key.type], columns)

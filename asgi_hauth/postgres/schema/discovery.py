"""An unknown database's tables and foreign keys, for proposing a model."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ..drivers.asyncpg import Connection, Database
from ..statements import named_queries
from .catalog import KEY_TYPES, widened

TIMEOUT_SECONDS = 60.0


class FoundColumn(NamedTuple):
    """A column of a discovered table."""

    type: str
    required: bool
    id_type: str | None  # alike for a key and whatever can point to it; None if it can be neither


class ForeignKey(NamedTuple):
    """A reference from one discovered table to another."""

    target: FoundTable
    columns: dict[str, str]  # ours to the target's
    cascades: bool


@dataclass(eq=False)
class FoundTable:
    """A discovered table, with its columns and keys."""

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
    async def fetch(query: str, *args: object) -> list[Any]:
        return await connection.fetch(named_queries()[query], *args)

    tables = {oid: FoundTable(*fields) for oid, *fields in await fetch("discover_tables")}
    names: dict[tuple[int, int], str] = {}
    for oid, number, name, sql_type, required, exact in await fetch("discover_columns", list(tables)):
        names[oid, number] = name
        id_type = widened(KEY_TYPES[sql_type]) if exact and sql_type in KEY_TYPES else None
        tables[oid].columns[name] = FoundColumn(sql_type, required, id_type)
    for oid, numbers, primary in await fetch("discover_unique_keys", list(tables)):
        columns = tuple(names[oid, number] for number in numbers)
        tables[oid].unique.append(columns)
        if primary:
            tables[oid].primary_key = columns
    for oid, ours, target, theirs, cascades in await fetch("discover_foreign_keys", list(tables)):
        pairs = {names[oid, one]: names[target, other] for one, other in zip(ours, theirs, strict=True)}
        tables[oid].foreign_keys.append(ForeignKey(tables[target], pairs, cascades))
    return list(tables.values())

"""Paged reads: objects, subjects, grants and history."""

import json
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Self

from ..core.objects import Key, typed_key
from ..core.records import Change, Node
from ..core.subjects import GROUP_PREFIX, MEMBERS_PREFIX, Group, group_of, subject_of
from ..model import ROOT
from .derived import Derivations
from .drivers.asyncpg import Database
from .logic import FALSE, TRUE, column_of
from .quoting import Arguments
from .row_filter import RowFilter
from .rows import StoredGrant
from .schema.catalog import Table, Tables
from .statements import GRANT_COLUMNS, Statements
from .subtrees import child_of, refuse_our_alias

_MOST_PREDICATES = 1000
_INDEXED = {"subject", "object"}
_row = column_of("o")


class KeyAsText(str):
    """An argument of `where`. A driver sends it as text, and it still equals the key that it spells."""

    key: Key

    def __new__(cls, key: Key) -> Self:
        text = super().__new__(cls, key)
        text.key = key
        return text

    def __eq__(self, other: object) -> bool:
        return self.key == other

    def __ne__(self, other: object) -> bool:
        return self.key != other

    def __hash__(self) -> int:
        return hash(self.key)


@dataclass
class Listings:
    """Builds and runs the paged queries for one model."""

    _database: Database
    _sql: Statements
    _tables: Tables
    _derived: Derivations
    _predicates: dict[object, tuple[str, list[int]]] = field(default_factory=dict)

    def where(
        self, entity: str, rows: RowFilter, alias: str | None, first_param: int
    ) -> tuple[str, list[Any]]:
        key = entity, alias, first_param, rows.shape
        if key not in self._predicates:
            if len(self._predicates) >= _MOST_PREDICATES:
                self._predicates.clear()
            name = alias or self._tables[entity].name
            refuse_our_alias(name)
            template = rows.template(entity, column_of(name), for_application=True)
            self._predicates[key] = rows.bound(template, Arguments(first_param).through_text)
        text, numbers = self._predicates[key]
        return text, [_spelled(rows.argument(number)) for number in numbers]

    async def keys(self, entity: str, rows: RowFilter, after: Key | None, limit: int) -> list[Key]:
        bind = Arguments()
        table = self._tables[entity]
        found = await self._rows(table, "", [rows.predicate(entity, _row, bind)], bind, after, limit)
        return [typed_key(table.key_type, key) for (key,) in found]

    async def given_by_columns(self, rows: RowFilter, limit: int) -> list[str]:
        """The first objects of each entity whose own columns give the user the action."""
        objects = []
        for entity, table in self._tables.items():
            bind = Arguments()
            if (given := rows.given_by_columns(entity, _row, bind)) != FALSE:
                # Or rows on which it is forbidden could use up the limit.
                conditions = [given, rows.predicate(entity, _row, bind)]
                found = await self._rows(table, "", conditions, bind, None, limit)
                objects += [f"{entity}:{key}" for (key,) in found]
        return objects

    async def nodes(
        self,
        entity: str,
        filters: Iterable[RowFilter],
        parent: str | None,
        search: str | None,
        after: Key | None,
        limit: int,
    ) -> list[Node]:
        bind = Arguments()
        table = self._tables[entity]
        conditions = [rows.predicate(entity, _row, bind) for rows in filters]
        if parent == ROOT:
            conditions.append(child_of(table, ROOT, _row, ""))
        elif parent is not None:
            above, _, key = parent.partition(":")
            value = f"{bind(key, 'text')}::{self._tables[above].wide_type}"
            conditions.append(child_of(table, above, _row, f"= {value}"))
        if search:
            text = bind(search, "text")
            conditions.append(
                f'(strpos(lower({_label(table)} COLLATE "default"), lower({text})) > 0 '
                f"OR {_row(table.entity.key)}::text = {text})"
            )
        rows = await self._rows(table, f", {_label(table)}", conditions, bind, after, limit)
        return [Node(f"{entity}:{key}", label) for key, label in rows]

    async def labels(self, objects: Collection[str]) -> dict[str, str]:
        labels = {ROOT: ROOT} if ROOT in objects else {}
        for entity, table in self._tables.items():
            if keys := [obj[len(entity) + 1 :] for obj in objects if obj.startswith(f"{entity}:")]:
                bind = Arguments()
                wanted = f"{_row(table.entity.key)} = ANY ({bind(keys, 'text[]')}::{table.wide_type}[])"
                rows = await self._rows(table, f", {_label(table)}", [wanted], bind, None, len(keys))
                labels |= {f"{entity}:{key}": label for key, label in rows}
        return labels

    async def grants(
        self,
        equal: Mapping[str, Sequence[str]],
        filters: Iterable[RowFilter],
        expired: bool | None,
        after: int,
        limit: int,
    ) -> list[StoredGrant]:
        """`equal` maps columns to the values wanted."""
        bind = Arguments()
        conditions = [f"g.id > {bind(after, 'bigint')}", *_grant_conditions(equal, filters, expired, bind)]
        rows = await self._database.fetch(
            f"SELECT {GRANT_COLUMNS} FROM {self._sql.schema}.grants g WHERE {' AND '.join(conditions)} "
            f"ORDER BY g.id LIMIT {bind(limit, 'integer')}",
            *bind.values,
        )
        return [StoredGrant.from_row(row) for row in rows]

    async def derived_grants(
        self,
        equal: Mapping[str, Sequence[str]],
        filters: Iterable[RowFilter],
        expired: bool | None,
        skip: int,
        limit: int,
    ) -> list[StoredGrant]:
        """By object. They have no ids, so a page begins after so many of them."""
        if not self._derived.grants:
            return []
        bind = Arguments()
        named = {
            column: f"SELECT unnest({bind(equal[column], 'text[]')})" for column in equal.keys() & _INDEXED
        }
        others = {column: values for column, values in equal.items() if column not in named}
        query = self._sql["derived_grants"].format(
            derived=self._derived.select_grants(named.get("subject"), named.get("object")),
            conditions=" AND ".join([TRUE, *_grant_conditions(others, filters, expired, bind)]),
            page=f"OFFSET {skip:d} LIMIT {limit:d}",
        )
        return list(map(StoredGrant.derived, await self._database.fetch(query, *bind.values)))

    async def history(
        self,
        equal: Mapping[str, str],
        filters: Iterable[RowFilter],
        period: tuple[datetime | None, datetime | None],
        newest_first: bool,
        after: int | None,
        limit: int,
    ) -> list[Change]:
        bind = Arguments()
        conditions = [
            self._sql["entry_is_about"].format(object=bind(value, "text"))
            if column == "object"
            else f"h.{column} = {bind(value, 'text')}"
            for column, value in equal.items()
        ]
        if inside := " AND ".join(rows.contains("a.object", bind) for rows in filters if not rows.has_root):
            conditions.append(f"h.anchor IN (SELECT id FROM {self._sql.schema}.anchors a WHERE {inside})")
        for operator, moment in zip((">=", "<"), period, strict=True):
            if moment is not None:
                conditions.append(f"h.at {operator} {bind(moment, 'timestamptz')}")
        if after is not None:
            conditions.append(f"h.id {'<' if newest_first else '>'} {bind(after, 'bigint')}")
        rows = await self._database.fetch(
            "SELECT id, at, actor, kind, subject, role, object, container, before::text, after::text "
            f"FROM {self._sql.schema}.history h WHERE {' AND '.join(conditions) or 'TRUE'} "
            f"ORDER BY id {'DESC' if newest_first else 'ASC'} LIMIT {bind(limit, 'integer')}",
            *bind.values,
        )
        return [_change(row) for row in rows]

    async def members(self, group: str) -> list[str]:
        query = self._sql["members"]
        if group.startswith(MEMBERS_PREFIX):
            found = self._derived.select_members(None, "SELECT $1::text")
            query = f"SELECT DISTINCT member FROM ({found}) derived ORDER BY member"
        return [tag for (tag,) in await self._database.fetch(query, group)]

    async def groups(self, after: str, limit: int) -> list[Group]:
        rows = await self._database.fetch(self._sql["groups"], GROUP_PREFIX + after, limit)
        return [group_of(tag) for (tag,) in rows]

    async def _rows(
        self, table: Table, more: str, conditions: list[str], bind: Arguments, after: Key | None, limit: int
    ) -> list[Any]:
        key = _row(table.entity.key)
        start = "IS NOT NULL" if after is None else f"> {bind(str(after), 'text')}::{table.wide_type}"
        where = " AND ".join([f"{key} {start}", *conditions])
        # The limit is spelled out: PostgreSQL plans a first page well only when it knows the size.
        return await self._database.fetch(
            f"SELECT {key}::text{more} FROM {table.sql} o WHERE {where} ORDER BY {key} LIMIT {limit:d}",
            *bind.values,
        )


def _grant_conditions(
    equal: Mapping[str, Sequence[str]], filters: Iterable[RowFilter], expired: bool | None, bind: Arguments
) -> list[str]:
    conditions = [f"g.{column} = ANY ({bind(values, 'text[]')})" for column, values in equal.items()]
    conditions += [rows.contains("g.object", bind) for rows in filters]
    if expired is not None:
        conditions.append(f"coalesce(g.expires <= clock_timestamp(), false) = {bind(expired, 'bool')}")
    return conditions


def _spelled(argument: Key | list[Key]) -> object:
    return list(map(KeyAsText, argument)) if isinstance(argument, list) else KeyAsText(argument)


def _label(table: Table) -> str:
    entity = table.entity
    return f'coalesce({_row(entity.label or entity.key)}::text COLLATE "default", {_row(entity.key)}::text)'


def _change(row: Any) -> Change:
    id, at, actor, kind, subject, role, obj, group, before, after = row
    subject = subject_of(subject) if subject else None
    group = group_of(group) if group else None
    before, after = json.loads(before or "null"), json.loads(after or "null")
    return Change(id, at, actor, kind, subject, role, obj, group, before, after)

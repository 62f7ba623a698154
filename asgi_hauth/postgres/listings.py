"""Paged reads: objects, subjects, grants and history."""

import json
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Self

from ..core.objects import Key, typed_key
from ..core.records import Change, Node
from ..core.subjects import GROUP_PREFIX, Group, group_of, subject_of
from ..model import ROOT, Model
from .drivers.asyncpg import Database
from .quoting import Arguments
from .schema.catalog import Table, Tables
from .statements import GRANT_COLUMNS, Statements
from .store import StoredGrant
from .subtrees import Bind, Column, Subtrees, child_of, column_of

_MOST_PREDICATES = 1000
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
    _model: Model
    _tables: Tables
    _predicates: dict[object, tuple[str, list[str]]] = field(default_factory=dict)

    def predicate(self, entity: str, tops: Iterable[str], column: Column, bind: Bind) -> str:
        return Subtrees(self._model, self._tables, tops, bind).predicate(entity, column)

    def where(
        self, entity: str, tops: Iterable[str], alias: str | None, first_param: int
    ) -> tuple[str, list[Any]]:
        subtrees = Subtrees(self._model, self._tables, tops, Arguments(first_param).through_text)
        key = entity, alias, first_param, subtrees.shape
        if key not in self._predicates:
            if len(self._predicates) >= _MOST_PREDICATES:
                self._predicates.clear()
            text = subtrees.predicate(entity, column_of(alias or self._tables[entity].name))
            self._predicates[key] = text, subtrees.bound_entities()
        text, bound = self._predicates[key]
        return text, [_spelled(subtrees.argument(name)) for name in bound]

    async def keys(self, entity: str, tops: Iterable[str], after: Key | None, limit: int) -> list[Key]:
        bind = Arguments()
        table = self._tables[entity]
        rows = await self._rows(table, "", [self.predicate(entity, tops, _row, bind)], bind, after, limit)
        return [typed_key(table.key_type, key) for (key,) in rows]

    async def nodes(
        self,
        entity: str,
        tops: Iterable[str],
        parent: str | None,
        search: str | None,
        after: Key | None,
        limit: int,
    ) -> list[Node]:
        bind = Arguments()
        table = self._tables[entity]
        conditions = [self.predicate(entity, tops, _row, bind)]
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
        tops: Iterable[str],
        expired: bool | None,
        after: int,
        limit: int,
    ) -> list[StoredGrant]:
        """`equal` maps columns to the values wanted."""
        bind = Arguments()
        conditions = [f"g.id > {bind(after, 'bigint')}"]
        conditions += [f"g.{column} = ANY ({bind(values, 'text[]')})" for column, values in equal.items()]
        conditions.append(Subtrees(self._model, self._tables, tops, bind).contains("g.object"))
        if expired is not None:
            conditions.append(f"coalesce(g.expires <= clock_timestamp(), false) = {bind(expired, 'bool')}")
        rows = await self._database.fetch(
            f"SELECT {GRANT_COLUMNS} FROM {self._sql.schema}.grants g WHERE {' AND '.join(conditions)} "
            f"ORDER BY g.id LIMIT {bind(limit, 'integer')}",
            *bind.values,
        )
        return [StoredGrant.from_row(row) for row in rows]

    async def history(
        self,
        equal: Mapping[str, str],
        tops: Iterable[str],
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
        if not (subtrees := Subtrees(self._model, self._tables, tops, bind)).everything:
            inside = subtrees.contains("a.object")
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
        return [tag for (tag,) in await self._database.fetch(self._sql["members"], group)]

    async def groups(self, after: str, limit: int) -> list[Group]:
        rows = await self._database.fetch(self._sql["groups"], GROUP_PREFIX + after, limit)
        return [group_of(tag) for (tag,) in rows]

    async def _rows(
        self, table: Table, more: str, conditions: list[str], bind: Arguments, after: Key | None, limit: int
    ) -> list[Any]:
        key = _row(table.entity.key)
        start = "IS NOT NULL" if after is None else f"> {bind(str(after), 'text')}::{table.wide_type}"
        # The limit is spelled out: PostgreSQL plans a first page well only when it knows the size.
        return await self._database.fetch(
            f"SELECT {key}::text{more} FROM {table.sql} o WHERE {key} {start} AND {' AND '.join(conditions)} "
            f"ORDER BY {key} LIMIT {limit:d}",
            *bind.values,
        )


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

"""SQL for the walk downward: the rows that lie at or below some objects."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import TypeAlias

from ..core.objects import Key, typed_key
from ..model import ROOT, Model
from .quoting import quote_name, quote_text
from .schema.catalog import Table, Tables

Bind: TypeAlias = Callable[[object, str], str]  # a value and its SQL type, to a placeholder
Column: TypeAlias = Callable[[str], str]  # a column's name, to a reference to it


def column_of(alias: str) -> Column:
    return lambda name: f"{quote_name(alias)}.{quote_name(name)}"


def child_of(table: Table, parent: str, column: Column, test: str) -> str:
    """True where the row's one parent is of this entity, and its key passes the test."""
    conditions = []
    for entity, name in table.entity.parent.items():
        if entity == parent:
            conditions.append(f"{column(name)} {test}")
            break
        conditions.append(f"{column(name)} IS NULL")
    return " AND ".join(conditions) or "TRUE"


_own = column_of("t")


class Subtrees:
    """Builds one statement's SQL. Only the tops are bound, however many rows lie below them."""

    def __init__(self, model: Model, tables: Tables, tops: Iterable[str], bind: Bind) -> None:
        self._model = model
        self._tables = tables
        self._bind = bind
        self.everything = False
        self._keys: dict[str, list[Key]] = {}
        self._tests: dict[str, str] = {}
        for top in tops:
            entity, _, key = top.partition(":")
            if top == ROOT:
                self.everything = True
            elif entity in tables:  # else it belongs to another version's model
                self._keys.setdefault(entity, []).append(typed_key(tables[entity].key_type, key))
        # All that the SQL's text depends on.
        self.shape = self.everything, *((entity, len(keys) == 1) for entity, keys in self._keys.items())

    @cached_property
    def _reached(self) -> set[str]:
        return {below for entity in self._keys for below in self._model.at_or_below(entity)}

    def bound_entities(self) -> list[str]:
        """Those whose tops have been bound, in the order of their parameters."""
        return list(self._tests)

    def argument(self, entity: str) -> Key | list[Key]:
        keys = self._keys[entity]
        return keys[0] if len(keys) == 1 else keys

    def predicate(self, entity: str, column: Column) -> str:
        """True for the entity's rows in the subtrees."""
        if self.everything:
            return "TRUE"
        if entity not in self._reached:
            return "FALSE"
        if not self._circle(entity) and len(ways := self._ways(entity)) == 1:
            return f"({self._condition(entity, ways[0], column)})"
        # Not OR, which would have PostgreSQL scan the whole table.
        return f"({column(self._tables[entity].entity.key)} IN ({self._select_keys(entity)}))"

    def contains(self, obj: str) -> str:
        """True where the SQL expression `obj`, an object's name, is in the subtrees."""
        if self.everything:
            return "TRUE"
        names = [
            f'SELECT ({quote_text(entity + ":")} || k::text) COLLATE "C" '
            f"FROM ({self._select_keys(entity)}) AS found (k)"
            for entity in sorted(self._reached)
        ]
        return f"{obj} IN ({' UNION ALL '.join(names)})" if names else "FALSE"

    def _circle(self, entity: str) -> list[str]:
        """The entities that can lie both above and below this one: itself, if it nests."""
        below = self._model.at_or_below(entity)
        if below.isdisjoint(self._tables[entity].entity.parent):
            return []
        return sorted(other for other in below if entity in self._model.at_or_below(other))

    def _ways(self, entity: str) -> list[str | None]:
        """How rows get in from outside the entity's circle: as tops (None), or under a parent."""
        below = self._model.at_or_below(entity)
        parents = [p for p in self._tables[entity].entity.parent if p in self._reached and p not in below]
        return [None, *parents] if entity in self._keys else [*parents]

    def _condition(self, entity: str, way: str | None, column: Column) -> str:
        table = self._tables[entity]
        if way is not None:
            return child_of(table, way, column, f"IN ({self._select_keys(way)})")
        if entity not in self._tests:
            keys = self.argument(entity)
            # PostgreSQL keeps a prepared plan for `=`, but plans `= ANY` afresh each time.
            self._tests[entity] = (
                f"= ANY ({self._bind(keys, table.wide_type + '[]')})"
                if isinstance(keys, list)
                else f"= {self._bind(keys, table.wide_type)}"
            )
        return f"{column(table.entity.key)} {self._tests[entity]}"

    def _select_keys(self, entity: str) -> str:
        table = self._tables[entity]
        circle = self._circle(entity)
        if not circle:
            return " UNION ALL ".join(
                f"SELECT {_own(table.entity.key)} FROM {table.sql} t "
                f"WHERE {self._condition(entity, way, _own)}"
                for way in self._ways(entity)
            )
        seeds, steps = [], []
        for member in circle:
            member_table = self._tables[member]
            select = f"SELECT {self._slots(circle, member)} FROM {member_table.sql} t WHERE"
            seeds += [f"{select} {self._condition(member, way, _own)}" for way in self._ways(member)]
            steps += [
                f"{select} {child_of(member_table, parent, _own, f'= r.k{circle.index(parent)}')}"
                for parent in member_table.entity.parent
                if parent in circle
            ]
        slots = ", ".join(f"k{index}" for index in range(len(circle)))
        # UNION drops rows seen before, which is what ends a loop in the data.
        return (
            f"WITH RECURSIVE r ({slots}) AS (({' UNION ALL '.join(seeds)}) UNION "
            f"SELECT step.* FROM r, LATERAL ({' UNION ALL '.join(steps)}) step) "
            f"SELECT k{circle.index(entity)} FROM r WHERE k{circle.index(entity)} IS NOT NULL"
        )

    def _slots(self, circle: list[str], member: str) -> str:
        """One column for each entity in the circle, since their keys may differ in type."""
        slots = []
        for entity in circle:
            table = self._tables[entity]
            value = _own(table.entity.key) if entity == member else "NULL"
            slots.append(f"{value}::{table.key_type}" + (' COLLATE "default"' * (table.key_type == "text")))
        return ", ".join(slots)

"""SQL for the rows that lie at or below some others."""

import enum
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from ..errors import InvalidInput
from ..model import Model
from .logic import FALSE, TRUE, Column, all_of, any_of, column_of, none_of, rarely
from .schema.catalog import Table, Tables

RowTest: TypeAlias = Callable[[Column], str]

# A subquery that looks at an outer row needs an alias that is not the application's.
ALIAS_PREFIX = "hauth "


class Breadth(enum.IntEnum):
    """How many rows a test may pick, which decides how PostgreSQL had best look for them."""

    KEYS = enum.auto()  # those that we name
    COLUMN = enum.auto()  # few for most users, and any number for some
    BROAD = enum.auto()  # a good part of the table, as a rule


class Top(NamedTuple):
    """A test for rows at which subtrees begin."""

    test: RowTest
    breadth: Breadth = Breadth.KEYS


@dataclass(eq=False)
class Region:
    """Part of the tree. A row is in it if it is a top, or if its parent is in it and it is no barrier.

    Both mappings are by entity. Rows with no parent, and those on a loop, hang from root.
    """

    tops: Mapping[str, Sequence[Top]]
    barriers: Mapping[str, RowTest] = field(default_factory=dict)
    has_root: bool = False

    def is_top(self, entity: str, column: Column) -> str:
        return any_of(top.test(column) for top in self.tops.get(entity, ()))

    def lets_through(self, entity: str, column: Column) -> str:
        return none_of([self.barriers[entity](column)]) if entity in self.barriers else TRUE

    def complement(self) -> "Region":
        """All other rows. It begins at this region's barriers, and ends at its tops."""

        def shut_out(entity: str) -> RowTest:
            return lambda column: all_of(
                [self.barriers[entity](column), none_of([self.is_top(entity, column)])]
            )

        def let_in(entity: str) -> RowTest:
            return lambda column: self.is_top(entity, column)

        tops = {entity: [Top(shut_out(entity))] for entity in self.barriers}
        return Region(tops, {entity: let_in(entity) for entity in self.tops}, not self.has_root)


def child_of(table: Table, parent: str, column: Column, test: str) -> str:
    """True where the row's one parent is of this entity, and its key passes the test."""
    conditions = []
    for entity, name in table.entity.parent.items():
        if entity == parent:
            conditions.append(f"{column(name)} {test}")
            break
        conditions.append(f"{column(name)} IS NULL")
    return all_of(conditions)


def refuse_our_alias(name: str) -> None:
    if name.startswith(ALIAS_PREFIX):
        raise InvalidInput(f"The filter uses names such as {name!r} itself. Give the table another alias.")


_own = column_of("t")


class Subtrees:
    """Builds one statement's SQL, by walking down from a region's tops or up from each row."""

    def __init__(self, model: Model, tables: Tables) -> None:
        self._model = model
        self._tables = tables
        self._aliases = (f"{ALIAS_PREFIX}{number}" for number in itertools.count(1))

    def inside(self, region: Region, without: Region, entity: str, column: Column) -> str:
        """True for the rows in one region and not in another, in a form that finds them among many.

        The one that is left out has no barriers, and does not have root.
        """
        if region.has_root:
            found = self.outside(region.complement(), entity, column)
        elif not self._reaches(region, entity):
            found = FALSE
        elif self._needs_arrays(region, entity):
            return self._by_arrays(region, without, entity, column)
        elif self._is_one_scan(region, entity):
            found = any_of(self._ways_down(region, entity, column))
        else:
            # Not OR, which would have PostgreSQL scan the whole table.
            found = f"{column(self._tables[entity].entity.key)} IN ({self._select_keys(region, entity)})"
        return all_of([found, self.outside(without, entity, column)])

    def outside(self, region: Region, entity: str, column: Column) -> str:
        """True for the rows that are not in the region, in a form that costs nothing for rows not read."""
        if region.has_root:
            return any_of(self._ways_up(region.complement(), entity, column))
        return none_of(self._ways_up(region, entity, column))

    def holds(self, region: Region, entity: str, column: Column) -> str:
        """As `inside`, in the form of `outside`."""
        if region.has_root:
            return self.outside(region.complement(), entity, column)
        return any_of(self._ways_up(region, entity, column))

    def has_parent_in(self, region: Region, entity: str, column: Column) -> str:
        if region.has_root:
            return none_of([self.has_parent_in(region.complement(), entity, column)])
        parents = self._tables[entity].entity.parent
        return any_of(self._parent_exists(region, entity, parent, column, TRUE) for parent in parents)

    def _reaches(self, region: Region, entity: str) -> bool:
        return any(entity in self._model.at_or_below(top) for top in region.tops)

    def _breadth(self, region: Region, entities: Sequence[str]) -> Breadth:
        tops = (top for entity in entities for top in region.tops.get(entity, ()))
        return max((top.breadth for top in tops), default=Breadth.KEYS)

    def _is_broad(self, region: Region, entity: str) -> bool:
        above = [top for top in region.tops if entity in self._model.at_or_below(top)]
        return self._breadth(region, above) is Breadth.BROAD

    def _is_one_scan(self, region: Region, entity: str) -> bool:
        """Whether to test the row's own columns. A page then costs the same however many rows pass."""
        if self._circle(entity):
            return False
        ways = len(region.tops.get(entity, ())) + len(self._outer_parents(region, entity))
        return ways == 1 or self._breadth(region, [entity]) > Breadth.KEYS or self._is_broad(region, entity)

    def _circle(self, entity: str) -> list[str]:
        """The entities that can lie both above and below this one: itself, if it nests."""
        below = self._model.at_or_below(entity)
        if below.isdisjoint(self._tables[entity].entity.parent):
            return []
        return sorted(other for other in below if entity in self._model.at_or_below(other))

    def _outer_parents(self, region: Region, entity: str) -> list[str]:
        """The parents through which rows get in from outside the entity's circle."""
        below, parents = self._model.at_or_below(entity), self._tables[entity].entity.parent
        return [parent for parent in parents if parent not in below and self._reaches(region, parent)]

    def _needs_arrays(self, region: Region, entity: str) -> bool:
        """Whether rows get in by a column or by a parent. Under OR, an index serves an array, not a query."""
        if self._circle(entity) or self._is_broad(region, entity):
            return False
        return self._breadth(region, [entity]) is Breadth.COLUMN and bool(self._outer_parents(region, entity))

    def _by_arrays(self, region: Region, without: Region, entity: str, column: Column) -> str:
        """The OR is left to the indexes alone, since to test an array again for each row is slow."""
        table, is_top = self._tables[entity], region.is_top(entity, column)
        ways = [is_top]
        for parent in self._outer_parents(region, entity):
            above = self._tables[parent]
            keys = f"SELECT {_own(above.entity.key)} FROM {above.sql} t"
            keys += f" WHERE {self.inside(region, without, parent, _own)}"
            ways.append(child_of(table, parent, column, f"= ANY (ARRAY({keys})::{above.wide_type}[])"))
        # The arrays have no parent that is left out, so only tops look up. The SELECT keeps that row by row.
        is_clear = none_of([self.has_parent_in(without, entity, column)])
        if is_clear != TRUE:
            is_clear = any_of([none_of([is_top]), f"(SELECT {is_clear})"])
        passes = any_of([is_top, region.lets_through(entity, column)])
        return all_of([any_of(ways), passes, none_of([without.is_top(entity, column)]), is_clear])

    def _ways_down(self, region: Region, entity: str, column: Column) -> list[str]:
        ways = [top.test(column) for top in region.tops.get(entity, ())]
        for parent in self._outer_parents(region, entity):
            is_child = child_of(
                self._tables[entity], parent, column, f"IN ({self._select_keys(region, parent)})"
            )
            ways.append(all_of([is_child, region.lets_through(entity, column)]))
        return ways

    def _select_keys(self, region: Region, entity: str) -> str:
        table, circle = self._tables[entity], self._circle(entity)
        if not circle:
            if self._is_one_scan(region, entity):
                scans = [self.inside(region, Region({}), entity, _own)]
            else:
                scans = self._ways_down(region, entity, _own)
            select = f"SELECT {_own(table.entity.key)} FROM {table.sql} t WHERE"
            return " UNION ALL ".join(f"{select} {scan}" for scan in scans)
        seeds, steps = [], []
        for member in circle:
            table = self._tables[member]
            keys = {member: _own(table.entity.key)}
            select = f"SELECT {self._slots(circle, keys)} FROM {table.sql} t WHERE"
            seeds += [f"{select} {way}" for way in self._ways_down(region, member, _own)]
            for parent in filter(circle.__contains__, table.entity.parent):
                is_child = child_of(table, parent, _own, f"= r.k{circle.index(parent)}")
                steps.append(f"{select} {all_of([is_child, region.lets_through(member, _own)])}")
        slots = ", ".join(f"k{index}" for index in range(len(circle)))
        # UNION drops rows seen before, which is what ends a loop in the data.
        return (
            f"WITH RECURSIVE r ({slots}) AS (({' UNION ALL '.join(seeds)}) UNION "
            f"SELECT step.* FROM r, LATERAL ({' UNION ALL '.join(steps)}) step) "
            f"SELECT k{circle.index(entity)} FROM r WHERE k{circle.index(entity)} IS NOT NULL"
        )

    def _ways_up(self, region: Region, entity: str, column: Column) -> list[str]:
        if not self._reaches(region, entity):
            return []
        if circle := self._circle(entity):
            return [self._climb(region, circle, entity, column)]
        return self._ways_in(region, entity, column)

    def _ways_in(self, region: Region, entity: str, column: Column) -> list[str]:
        """The row is a top, or its parent outside the entity's circle is in the region."""
        passes, parents = region.lets_through(entity, column), self._outer_parents(region, entity)
        ways = [top.test(column) for top in region.tops.get(entity, ())]
        return ways + [self._parent_exists(region, entity, parent, column, passes) for parent in parents]

    def _parent_exists(self, region: Region, entity: str, parent: str, column: Column, also: str) -> str:
        table, alias = self._tables[parent], next(self._aliases)
        above = column_of(alias)
        is_child = child_of(self._tables[entity], parent, column, f"= {above(table.entity.key)}")
        where = all_of([is_child, also, self.holds(region, parent, above)])
        return FALSE if where == FALSE else f'EXISTS (SELECT FROM {table.sql} "{alias}" WHERE {where})'

    def _climb(self, region: Region, circle: list[str], entity: str, column: Column) -> str:
        """Walks up within the circle. Each step has the next parent's key, and 1 while nothing is found."""

        def step(member: str, row: Column) -> str:
            table, passes = self._tables[member], region.lets_through(member, row)
            keys = {
                parent: f"CASE WHEN {all_of([child_of(table, parent, row, 'IS NOT NULL'), passes])} "
                f"THEN {row(name)} END"
                for parent, name in table.entity.parent.items()
            }
            found = any_of(self._ways_in(region, member, row))
            return f"SELECT {self._slots(circle, keys)}, CASE WHEN {found} THEN 0 ELSE 1 END"

        walk, alias = next(self._aliases), next(self._aliases)
        row, steps = column_of(alias), []
        for index, member in enumerate(circle):
            table = self._tables[member]
            is_next = f'{row(table.entity.key)} = "{walk}".k{index}'
            steps.append(f'{step(member, row)} FROM {table.sql} "{alias}" WHERE {is_next}')
        slots = ", ".join(f"k{index}" for index in range(len(circle)))
        return (
            f'EXISTS (WITH RECURSIVE "{walk}" ({slots}, searching) AS ({step(entity, column)} UNION '
            f'SELECT step.* FROM "{walk}", LATERAL ({" UNION ALL ".join(steps)}) step '
            f"""WHERE {rarely(f'"{walk}".searching')}) SELECT FROM "{walk}" WHERE searching = 0)"""
        )

    def _slots(self, circle: list[str], keys: Mapping[str, str]) -> str:
        """One column for each entity in the circle, since their keys may differ in type."""
        slots = []
        for entity in circle:
            table = self._tables[entity]
            collation = ' COLLATE "default"' if table.key_type == "text" else ""
            slots.append(f"{keys.get(entity, 'NULL')}::{table.wide_type}{collation}")
        return ", ".join(slots)

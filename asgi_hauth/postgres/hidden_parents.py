"""Row-level security on the application's connection, which can hide a `Forbid` or privacy with its row."""

from collections.abc import Iterable
from functools import partial

from ..model import Model
from .logic import FALSE, Column, all_of, any_of, column_of, none_of
from .quoting import quote_name, quote_text
from .schema.catalog import Table, Tables
from .subtrees import ALIAS_PREFIX, RowTest, child_of

_ALIAS = f"{ALIAS_PREFIX}parent"


class HiddenParents:
    """For one predicate. Under a policy a parent with no row looks like a hidden one, and counts as one."""

    def __init__(self, model: Model, tables: Tables) -> None:
        self._model = model
        self._tables = tables
        self._taken_as_open: set[str] = set()

    def below(self, restricting: Iterable[str]) -> dict[str, RowTest]:
        """By entity, a test for a hidden parent that could be of one of these entities, or lie below one."""
        parents = {below for entity in restricting for below in self._model.at_or_below(entity)}
        return {
            name: partial(self._has_hidden, table, among)
            for name, table in self._tables.items()
            if (among := [parent for parent in table.entity.parent if parent in parents])
        }

    def is_as_expected(self) -> str:
        """False if a table that the tests passed over has got row-level security since we last looked."""
        return none_of(_is_filtered(self._tables[entity]) for entity in sorted(self._taken_as_open))

    def _has_hidden(self, table: Table, parents: list[str], column: Column) -> str:
        return any_of(self._is_hidden(table, parent, column) for parent in parents)

    def _is_hidden(self, table: Table, parent: str, column: Column) -> str:
        above = self._tables[parent]
        if not above.row_security:
            self._taken_as_open.add(parent)
            return FALSE
        is_it = f"{column_of(_ALIAS)(above.entity.key)} = {column(table.entity.parent[parent])}"
        is_seen = f"EXISTS (SELECT FROM {above.sql} {quote_name(_ALIAS)} WHERE {is_it})"
        is_named = child_of(table, parent, column, "IS NOT NULL")
        return all_of([is_named, f"(SELECT {_is_filtered(above)})", none_of([is_seen])])


def _is_filtered(table: Table) -> str:
    return f"row_security_active({quote_text(table.sql)}::regclass)"

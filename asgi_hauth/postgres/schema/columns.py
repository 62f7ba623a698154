"""Whether a column suits the use that a model makes of it."""

import re
from collections.abc import Sequence
from uuid import UUID

from ...core.objects import INTEGER_BITS
from ...errors import shown, unknown
from ...model.conditions import Condition, Value
from ..drivers.asyncpg import Connection
from ..quoting import quote_texts
from .catalog import KEY_TYPES, Column, PlainTable, Tables, collations_clash, id_type

_UUID = re.compile(r"[0-9a-fA-F]{8}(-?[0-9a-fA-F]{4}){3}-?[0-9a-fA-F]{12}")
_GENERATE = "add a generated column and compare that"


class ColumnChecks:
    """Collects what is wrong with the uses of one table's columns."""

    def __init__(self, table: PlainTable, entities: Tables) -> None:
        self._table = table
        self._entities = entities
        self._problems: list[str] = []
        self._domain_values: dict[str, list[Value]] = {}  # by column; only the server can judge them

    async def problems(self, connection: Connection) -> list[str]:
        problems = list(self._problems)
        for name, values in self._domain_values.items():
            column = self._table.columns[name]
            # Not by a cast, whose failure would abort the caller's transaction.
            rows = await connection.fetch(
                f"SELECT place FROM unnest({quote_texts(map(str, values))}::{column.type}[]) WITH ORDINALITY "
                f"AS given (value, place) WHERE NOT ({' AND '.join(column.domain_checks or ())})"
            )
            reason = "its domain's constraint refuses that. Correct the value."
            problems += [_cannot_hold(name, values[place - 1], reason) for (place,) in rows]
        return problems

    def holds_id(self, name: str, entity: str | None) -> None:
        """A key of that entity, or with None a user's id."""
        if (column := self._column(name)) is None:
            return
        target = self._entities.get(entity) if entity else None
        if column.type not in KEY_TYPES:
            problem = f"is {column.type}. For an id, use a smallint, integer, bigint, uuid, text or varchar."
        elif not column.exact:
            problem = "has a nondeterministic collation, so one id has several spellings. Give it another."
        elif target and id_type(column) != target.wide_type:
            problem = (
                f"is {column.type}, but the key of {entity!r} is {target.key_type}. "
                "Name the column that refers to that key."
            )
        elif target and collations_clash(column, target):
            problem = (
                f"and the key of {entity!r} have different collations, so PostgreSQL cannot compare them. "
                "Give them the same one."
            )
        else:
            return
        self._problems.append(f"column {name!r} {problem}")

    def is_stored(self, name: str) -> None:
        if (column := self._column(name)) and column.virtual:
            self._problems.append(f"column {name!r} is virtual, so no trigger can read it. Make it STORED.")

    def holds_moment(self, name: str) -> None:
        if (column := self._column(name)) and column.type != "timestamp with time zone":
            self._problems.append(f"column {name!r} is {column.type}. For expires=, use a timestamptz.")

    def condition(self, condition: Condition | None) -> None:
        for test in condition or ():
            self.can_hold(test.column, test.values)

    def can_hold(self, name: str, values: Sequence[Value]) -> None:
        if (column := self._column(name)) is None:
            return
        if reason := _why_incomparable(column, by_value=bool(values)):
            self._problems.append(f"column {name!r} {reason}")
            return
        for value in values:
            if reason := _why_not_held(column, value):
                self._problems.append(_cannot_hold(name, value, reason))
            elif column.domain_checks:
                self._domain_values.setdefault(name, []).append(value)

    def _column(self, name: str) -> Column | None:
        columns = self._table.columns
        if name not in columns:
            self._problems.append(unknown("column", name, columns, f" in table {self._table.name!r}"))
        return columns.get(name)


def _cannot_hold(name: str, value: Value, reason: str) -> str:
    return f"column {name!r} cannot hold {shown(value)}: {reason}"


def _why_incomparable(column: Column, by_value: bool) -> str | None:
    if column.composite:
        return f"is composite, and can be neither NULL nor NOT NULL. Instead, {_GENERATE}."
    if not by_value:
        return None
    if column.labels is not None and column.domain_checks is not None:
        return f"is a domain over an enum, which has no equality. Give it the type {column.type} itself."
    if column.labels is None and column.type not in (*KEY_TYPES, "boolean"):
        return (
            f"is {column.type}, and only boolean, integer, text, uuid and enum columns are compared by "
            f"value. Compare it with None, or {_GENERATE}."
        )
    return None


def _why_not_held(column: Column, value: Value) -> str | None:
    if column.type == "boolean":
        return None if isinstance(value, bool) else "it is boolean. Write True or False."
    if column.type in INTEGER_BITS:
        limit = 1 << INTEGER_BITS[column.type]
        if type(value) is int and -limit <= value < limit:
            return None
        return f"it is {column.type}. Write an int from {-limit} to {limit - 1}."
    if column.type == "uuid":
        is_uuid = isinstance(value, UUID) or (isinstance(value, str) and _UUID.fullmatch(value))
        return None if is_uuid else "it is uuid. Write a UUID, or its text."
    if not isinstance(value, str):
        return f"it is {column.type}. Write a string."
    if column.labels is not None and value not in column.labels:
        return unknown("label", value, column.labels, f" of {column.type}")
    if column.longest is not None and len(value) > column.longest:
        return f"it takes at most {column.longest} characters. Correct the value."
    return None

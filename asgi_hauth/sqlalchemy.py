"""The filter of `Authorizer.where` as a SQLAlchemy clause. Needs the `sqlalchemy` extra."""

from collections.abc import Coroutine
from typing import Any, ClassVar, overload

from sqlalchemy import Boolean, ColumnElement, FromClause, Join, Table, Text, inspect, literal
from sqlalchemy.dialects.postgresql import ARRAY
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.compiler import SQLCompiler
from sqlalchemy.sql.visitors import InternalTraversal, iterate

from .authorizer import Authorizer, filtered
from .authorizer.blocking import BlockingAuthorizer
from .core.subjects import User
from .errors import InvalidInput, shown
from .model import Entity
from .postgres.quoting import as_text
from .postgres.subtrees import refuse_our_alias

__all__ = ["where"]

_GAP = "\x00"  # no name can hold it


@overload
def where(
    authorizer: Authorizer, user: User | None, action: str, entity: str, rows: Any
) -> Coroutine[Any, Any, ColumnElement[bool]]: ...
@overload
def where(
    authorizer: BlockingAuthorizer, user: User | None, action: str, entity: str, rows: Any
) -> ColumnElement[bool]: ...
def where(
    authorizer: Authorizer | BlockingAuthorizer, user: User | None, action: str, entity: str, rows: Any
) -> ColumnElement[bool] | Coroutine[Any, Any, ColumnElement[bool]]:
    """A clause that is true where the user may do the action. Await it, unless you pass `authz.blocking`.

    `rows` is the entity's mapped class or Table, or an alias of either, as it appears in the query.
    """
    return filtered(authorizer, user, action, entity, lambda: _Clause(rows, authorizer.model.entity(entity)))


class _Clause:
    """Collects the columns and parameters of one predicate."""

    def __init__(self, rows: Any, entity: Entity) -> None:
        self._rows, self._entity = rows, entity
        self._parts: list[ColumnElement[Any]] = []
        for name in entity.columns:
            _column(rows, entity, name)  # so that a wrong argument fails for every user alike

    def column(self, name: str) -> str:
        return self._gap(_column(self._rows, self._entity, name))

    def bind(self, value: object, sql_type: str) -> str:
        # As text, since the engine's connections may have codecs of their own for the other types.
        text = literal(as_text(value), ARRAY(Text()) if sql_type.endswith("[]") else Text())
        return f"CAST({self._gap(text)} AS {sql_type})"

    def finish(self, predicate: str) -> ColumnElement[bool]:
        return _Predicate(predicate, self._parts)

    def _gap(self, part: ColumnElement[Any]) -> str:
        self._parts.append(part)
        return f"{_GAP}{len(self._parts) - 1}{_GAP}"


def _column(rows: Any, entity: Entity, name: str) -> ColumnElement[Any]:
    """Found by where it comes from: in a join, another table has an `id` too."""
    inspected = inspect(rows, raiseerr=False)
    source = getattr(inspected, "selectable", None)
    if not isinstance(source, FromClause):
        raise InvalidInput(f"Pass the mapped class, Table or alias of {entity.name!r}, not {shown(rows)}.")
    found = [c for c in source.columns if all(_is_column(base, entity, name) for base in c.base_columns)]
    if len(found) != 1:
        raise InvalidInput(
            f"{shown(rows)} must have column {name!r} from table {entity.table!r} exactly once, "
            f"and has it {len(found)} times. Pass that table's own class or alias."
        )
    column: ColumnElement[Any] = found[0]
    refuse_our_alias(getattr(column.table, "name", ""))
    # A loader moves only mapped attributes to its own aliases.
    for attribute in inspected.mapper.column_attrs if hasattr(inspected, "mapper") else ():
        if not column.base_columns.isdisjoint(attribute.columns):
            mapped: ColumnElement[Any] = getattr(inspected.entity, attribute.key).expression
            return mapped
    return column


def _is_column(column: ColumnElement[Any], entity: Entity, name: str) -> bool:
    *schema, table_name = entity.table.split(".", 1)
    table = getattr(column, "table", None)
    if not isinstance(table, Table) or (table.name, column.name) != (table_name, name):
        return False
    return not schema or table.schema in (None, *schema)


class _Predicate(ColumnElement[bool]):
    """SQL text with SQLAlchemy's own columns and parameters in its gaps."""

    type = Boolean()
    inherit_cache = True
    _traverse_internals: ClassVar[Any] = [  # type: ignore[misc]
        ("text", InternalTraversal.dp_string),
        ("parts", InternalTraversal.dp_clauseelement_tuple),
    ]

    def __init__(self, text: str, parts: list[ColumnElement[Any]]) -> None:
        self.text = text
        self.parts = tuple(parts)

    @property
    def _from_objects(self) -> list[FromClause]:
        return [source for part in self.parts for source in part._from_objects]


@compiles(_Predicate)
def _compile(predicate: _Predicate, compiler: SQLCompiler, **options: Any) -> str:
    for column in predicate.parts:
        # SQLAlchemy's mark on a column of a relationship's criteria that it will not move to an alias.
        if "should_not_adapt" in column._annotations and _misses_its_join(predicate, column, compiler):
            raise InvalidInput(
                "SQLAlchemy cannot move this clause to the alias that it joins, so the joined rows would "
                "not be filtered. Give where() the mapped class that the relationship leads to, rather "
                "than its Table or its base class, or use selectinload()."
            )
    return "".join(
        compiler.process(predicate.parts[int(piece)], **options)
        if index % 2
        else compiler.post_process_text(piece)  # type: ignore[no-untyped-call]
        for index, piece in enumerate(predicate.text.split(_GAP))
    )


def _misses_its_join(predicate: _Predicate, column: ColumnElement[Any], compiler: SQLCompiler) -> bool:
    """Whether it is the condition for joining the column's table, yet names another copy of that table."""
    sources = (source for level in compiler.stack for source in level["asfrom_froms"])
    for join in sources:
        if isinstance(join, Join) and any(element is predicate for element in iterate(join.onclause)):
            joined = {base for theirs in join.right.columns for base in theirs.base_columns}
            if joined & column.base_columns:
                return set(join.right._from_objects).isdisjoint(column._from_objects)
    return False

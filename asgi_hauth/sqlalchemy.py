"""The filter of `Authorizer.where` as a SQLAlchemy clause. Needs the `sqlalchemy` extra."""

from __future__ import annotations

from typing import Any, ClassVar

from sqlalchemy import BigInteger, Boolean, ColumnElement, FromClause, Table, Text, Uuid, inspect, literal
from sqlalchemy.dialects.postgresql import ARRAY
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.compiler import SQLCompiler
from sqlalchemy.sql.visitors import InternalTraversal

from .authorizer import Authorizer
from .errors import InvalidInput, shown
from .model import Entity
from .subjects import User

__all__ = ["where"]

_TYPES: dict[str, Any] = {"bigint": BigInteger(), "uuid": Uuid(), "text": Text()}
_GAP = "\x00"  # no name can hold it


async def where(
    authorizer: Authorizer, user: User, action: str, entity: str, rows: Any
) -> ColumnElement[bool]:
    """A clause that is true where the user may do the action.

    `rows` is the entity's mapped class or Table, or an alias of either, as it appears in the query.
    """
    source = _source(rows, authorizer.model.entity(entity))
    parts: list[ColumnElement[Any]] = []

    def gap(part: ColumnElement[Any]) -> str:
        parts.append(part)
        return f"{_GAP}{len(parts) - 1}{_GAP}"

    def column(name: str) -> str:
        for candidate in source.columns:
            if candidate.name == name:
                return gap(candidate)
        raise InvalidInput(f"{shown(rows)} does not map column {name!r}, which {entity!r} needs. Map it.")

    def bind(value: object, sql_type: str) -> str:
        item = _TYPES[sql_type.removesuffix("[]")]
        return gap(literal(value, ARRAY(item) if sql_type.endswith("[]") else item))

    return _Predicate(await authorizer._predicate(user, action, entity, column, bind), parts)


def _source(rows: Any, entity: Entity) -> FromClause:
    source = getattr(inspect(rows, raiseerr=False), "selectable", None)
    if not isinstance(source, FromClause):
        raise InvalidInput(f"Pass the mapped class, Table or alias of {entity.name!r}, not {shown(rows)}.")
    # Another table's ids would be filtered as if they were this entity's.
    name = entity.table.split(".", 1)[-1]
    keys = [base for column in source.columns if column.name == entity.key for base in column.base_columns]
    tables = [getattr(key, "table", None) for key in keys]
    if not any(isinstance(table, Table) and table.name == name for table in tables):
        raise InvalidInput(f"{shown(rows)} has no column {entity.key!r} from table {entity.table!r}.")
    return source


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
    return "".join(
        compiler.process(predicate.parts[int(piece)], **options)
        if index % 2
        else compiler.post_process_text(piece)  # type: ignore[no-untyped-call]
        for index, piece in enumerate(predicate.text.split(_GAP))
    )

"""The filter of `Authorizer.where` as a SQLAlchemy clause. Needs the `sqlalchemy` extra."""

from typing import Any, ClassVar

from sqlalchemy import BigInteger, Boolean, ColumnElement, FromClause, Table, Text, Uuid, inspect, literal
from sqlalchemy.dialects.postgresql import ARRAY
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.compiler import SQLCompiler
from sqlalchemy.sql.visitors import InternalTraversal

from .authorizer import Authorizer, row_filter
from .core.subjects import User
from .errors import InvalidInput, shown
from .model import Entity

__all__ = ["where"]

_TYPES: dict[str, Any] = {"bigint": BigInteger(), "uuid": Uuid(), "text": Text()}
_GAP = "\x00"  # no name can hold it


async def where(
    authorizer: Authorizer, user: User, action: str, entity: str, rows: Any
) -> ColumnElement[bool]:
    """A clause that is true where the user may do the action.

    `rows` is the entity's mapped class or Table, or an alias of either, as it appears in the query.
    """
    columns = _columns(rows, authorizer.model.entity(entity))
    parts: list[ColumnElement[Any]] = []

    def gap(part: ColumnElement[Any]) -> str:
        parts.append(part)
        return f"{_GAP}{len(parts) - 1}{_GAP}"

    def column(name: str) -> str:
        return gap(columns[name])

    def bind(value: object, sql_type: str) -> str:
        item = _TYPES[sql_type.removesuffix("[]")]
        return gap(literal(value, ARRAY(item) if sql_type.endswith("[]") else item))

    return _Predicate(await row_filter(authorizer, user, action, entity, column, bind), parts)


def _columns(rows: Any, entity: Entity) -> dict[str, ColumnElement[Any]]:
    """The key and parent columns, by where they come from: in a join, another table has an `id` too."""
    source = getattr(inspect(rows, raiseerr=False), "selectable", None)
    if not isinstance(source, FromClause):
        raise InvalidInput(f"Pass the mapped class, Table or alias of {entity.name!r}, not {shown(rows)}.")
    columns: dict[str, ColumnElement[Any]] = {}
    for name in (entity.key, *entity.parent.values()):
        found = [c for c in source.columns if all(_is_column(base, entity, name) for base in c.base_columns)]
        if len(found) != 1:
            raise InvalidInput(
                f"{shown(rows)} must have column {name!r} from table {entity.table!r} exactly once, "
                f"and has it {len(found)} times. Pass that table's own class or alias."
            )
        columns[name] = found[0]
    return columns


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
    return "".join(
        compiler.process(predicate.parts[int(piece)], **options)
        if index % 2
        else compiler.post_process_text(piece)  # type: ignore[no-untyped-call]
        for index, piece in enumerate(predicate.text.split(_GAP))
    )

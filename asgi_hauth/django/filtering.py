"""The filter of `Authorizer.where` as a `Q`."""

from collections.abc import Coroutine, Iterator, Sequence
from typing import Any, NamedTuple, overload

from django.db.models import BooleanField, Expression, F, Q
from django.db.models.lookups import Exact
from django.db.models.sql.where import AND, OR, WhereNode

from ..authorizer import Authorizer, filtered
from ..authorizer.blocking import BlockingAuthorizer
from ..core.subjects import User
from ..errors import InvalidInput
from ..model import Entity
from ..postgres.quoting import as_text, text_type
from ..postgres.subtrees import refuse_our_alias

_GAP = "\x00"  # no name can hold it


@overload
def where(authorizer: Authorizer, user: User | None, action: str, entity: str) -> Coroutine[Any, Any, Q]: ...
@overload
def where(authorizer: BlockingAuthorizer, user: User | None, action: str, entity: str) -> Q: ...
def where(authorizer: Authorizer | BlockingAuthorizer, user: User | None, action: str, entity: str) -> Any:
    """A `Q` for the rows on which the user may do the action. Await it, unless you pass `authz.blocking`.

    It filters querysets of the entity's own model, and of its proxies and subclasses.
    """
    return filtered(authorizer, user, action, entity, lambda: _Builder(authorizer.model.entity(entity)))


class _Template(NamedTuple):
    """SQL text with a number in each gap: first those of the entity's columns, then those of the values."""

    text: str
    entity: str
    table: str
    columns: tuple[str, ...]
    values: tuple[object, ...]


class _Builder:
    """Collects the parameters of one predicate."""

    def __init__(self, entity: Entity) -> None:
        self._entity = entity
        self._columns = tuple(entity.columns)
        self._values: list[object] = []

    def column(self, name: str) -> str:
        return f"{_GAP}{self._columns.index(name)}{_GAP}"

    def bind(self, value: object, sql_type: str) -> str:
        number = len(self._columns) + len(self._values)
        text = as_text(value)
        self._values.append(tuple(text) if isinstance(text, list) else text)
        return f"({_GAP}{number}{_GAP})::{text_type(sql_type)}::{sql_type}"

    def finish(self, predicate: str) -> Q:
        entity = self._entity
        template = _Template(predicate, entity.name, entity.table, self._columns, tuple(self._values))
        return Q(_Allowed(template))


class _Allowed(Expression):  # type: ignore[misc]
    """The predicate, until a queryset says which model it is to filter."""

    def __init__(self, template: _Template) -> None:
        super().__init__(BooleanField())
        self._template = template

    def __repr__(self) -> str:
        return f"Allowed({self._template.entity!r})"

    def resolve_expression(self, query: Any = None, *args: Any, **kwargs: Any) -> "_Predicate":
        # All of them, so that a wrong model fails for every user alike.
        names = [self._field_name(query, column) for column in self._template.columns]
        columns = [F(name).resolve_expression(query, *args, **kwargs) for name in names]
        return _Predicate(self._template, columns)

    def _field_name(self, query: Any, column: str) -> str:
        entity, table, model = self._template.entity, self._template.table, query.model
        fields = model._meta.concrete_fields if model else ()
        fields = [field for field in fields if _is_table(field.model._meta.db_table, table)]
        if not fields:
            raise InvalidInput(
                f"This Q is for {entity!r}, whose table is {table!r}, so it cannot filter "
                f"{getattr(model, '__name__', 'this query')}. Filter that table's own model, and join to "
                "the result with a lookup such as `project__in=Project.objects.filter(q)`."
            )
        name: str | None = {_unescaped(field.column): field.attname for field in fields}.get(column)
        if name is None:
            raise InvalidInput(f"{entity!r} reads column {column!r}. Give {model.__name__} a field for it.")
        if name in query.annotations:
            raise InvalidInput(f"The annotation {name!r} hides a field that {entity!r} reads. Rename it.")
        return name


def _unescaped(name: str) -> str:
    """Django hands names to the driver as they are, so a model must double their percent signs."""
    return name.replace("%%", "%")


def _is_table(db_table: str, table: str) -> bool:
    *their_schema, their_name = _unescaped(db_table).strip('"').split('"."')
    *schema, name = table.split(".", 1)
    return name == their_name and their_schema in ([], schema or their_schema)


class _Predicate(Expression):  # type: ignore[misc]
    """The predicate on one query's columns. Django moves those along when it renames or nests the query."""

    def __init__(self, template: _Template, columns: Sequence[Any]) -> None:
        super().__init__(BooleanField())
        self._template, self._columns = template, list(columns)
        self.origin = object()  # shared by the copies that Django makes

    def get_source_expressions(self) -> list[Any]:
        return self._columns

    def set_source_expressions(self, columns: Sequence[Any]) -> None:
        self._columns = list(columns)

    def as_sql(self, compiler: Any, connection: Any) -> tuple[str, list[object]]:
        if connection.vendor != "postgresql":
            raise InvalidInput(f"This Q needs the authorizer's PostgreSQL, not {connection.alias!r}.")
        for column in self._columns:
            refuse_our_alias(column.alias or "")
        parts = [compiler.compile(column) for column in self._columns]
        parts += [("%s", [list(each) if isinstance(each, tuple) else each]) for each in self._template.values]
        pieces: list[str] = []
        parameters: list[object] = []
        for index, piece in enumerate(self._template.text.split(_GAP)):
            text, values = parts[int(piece)] if index % 2 else (piece.replace("%", "%%"), ())
            pieces.append(text)
            parameters += values
        sql = "".join(pieces)
        # The predicate is NULL for some refused rows, which NOT would leave out too. But IS TRUE keeps
        # PostgreSQL from using indexes, so it is left off where NULL already counts as false.
        return sql if self._only_filters(compiler.query) else f"(({sql}) IS TRUE)", parameters

    def _only_filters(self, query: Any) -> bool:
        annotated = (part for annotation in query.annotations.values() for part in _parts(annotation))
        if any(map(self._is_copy, annotated)):
            return False
        return any(map(self._is_copy, _plain_conditions(query.where)))

    def _is_copy(self, expression: object) -> bool:
        return isinstance(expression, _Predicate) and expression.origin is self.origin


def _parts(expression: Any) -> Iterator[object]:
    yield expression
    for source in getattr(expression, "get_source_expressions", list)():
        yield from _parts(source)


def _plain_conditions(node: object) -> Iterator[object]:
    """The expressions of a WHERE that have nothing but AND and OR above them."""
    if isinstance(node, Exact) and node.rhs is True:
        yield node.lhs
    elif isinstance(node, WhereNode) and node.connector in (AND, OR) and not node.negated:
        for child in node.children:
            yield from _plain_conditions(child)

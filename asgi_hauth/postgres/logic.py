"""SQL conditions, joined so that constants fold away. NULL counts as false throughout."""

from collections.abc import Callable, Iterable
from typing import Final, TypeAlias

from ..model.conditions import ColumnTest, Condition, Value
from .quoting import quote_name, quote_text

Column: TypeAlias = Callable[[str], str]  # a column's name, to a reference to it

TRUE: Final = "TRUE"
FALSE: Final = "FALSE"


def column_of(alias: str) -> Column:
    return lambda name: f"{quote_name(alias)}.{quote_name(name)}"


def all_of(conditions: Iterable[str]) -> str:
    return _joined(conditions, " AND ", neutral=TRUE, decisive=FALSE)


def any_of(conditions: Iterable[str]) -> str:
    return _joined(conditions, " OR ", neutral=FALSE, decisive=TRUE)


def none_of(conditions: Iterable[str]) -> str:
    """Each is negated by itself, since PostgreSQL makes an anti-join only of a bare NOT EXISTS."""
    return all_of(map(_negated, conditions))


def matching(condition: Condition | None, column: Column) -> str:
    """True for the rows that match a `when=` or `private=`."""
    return all_of(_passing(test, column(test.column)) for test in condition or ())


def literal(value: Value) -> str:
    """Text stays untyped, so that it takes the type of an enum or uuid column."""
    if isinstance(value, bool):
        return TRUE if value else FALSE
    return str(value) if isinstance(value, int) else quote_text(str(value))


def rarely(number: str) -> str:
    """True where the number is positive, in a form that the planner expects to be rare.

    It takes a recursion to yield a thousand rows otherwise, which on a large model is enough to have
    the JIT compile the statement.
    """
    return f"sign({number}) = 1"


def _passing(test: ColumnTest, column: str) -> str:
    if test.negated and not test.values:
        return f"{column} IS NOT NULL"  # as a partial index would spell it
    choices = [f"{column} IN ({', '.join(map(literal, test.values))})"] if test.values else []
    if test.null:
        choices.append(f"{column} IS NULL")
    return none_of(choices) if test.negated else any_of(choices)


def _joined(conditions: Iterable[str], operator: str, neutral: str, decisive: str) -> str:
    kept = [condition for condition in conditions if condition != neutral]
    if decisive in kept:
        return decisive
    if len(kept) > 1:
        return f"({operator.join(kept)})"
    return kept[0] if kept else neutral


def _negated(condition: str) -> str:
    if condition in (TRUE, FALSE):
        return FALSE if condition == TRUE else TRUE
    # Whatever is joined has brackets around it, so this is one whole EXISTS.
    return f"NOT {condition}" if condition.startswith("EXISTS (") else f"({condition}) IS NOT TRUE"

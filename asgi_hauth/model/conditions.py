"""Conditions on a row's columns: `when=` and `private=`."""

import enum
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Final, NamedTuple, TypeAlias
from uuid import UUID

from ..errors import ConfigurationError, shown
from .names import MAX_ID_BYTES, sql_name, storable

MAX_VALUES: Final = 1000

Value: TypeAlias = bool | int | str | UUID
When: TypeAlias = Mapping[str, object]


@dataclass(frozen=True, slots=True)
class Not:
    """The exact opposite of a value, a list of values or `None`. So `Not("a")` matches NULL."""

    value: object

    def __repr__(self) -> str:
        return f"Not({self.value!r})"


class ColumnTest(NamedTuple):
    """True where the column holds one of the values, or is NULL and `null` is set. `negated` reverses it."""

    column: str
    values: tuple[Value, ...]
    null: bool
    negated: bool

    def __repr__(self) -> str:
        accepted = [*self.values, None] if self.null else list(self.values)
        written = accepted[0] if len(accepted) == 1 else accepted
        return f"{self.column!r}: {Not(written) if self.negated else written!r}"


class Condition(tuple[ColumnTest, ...]):
    """Tests that must all hold."""

    def __repr__(self) -> str:
        return "{" + ", ".join(map(repr, self)) + "}"


def condition(when: object, what: str) -> Condition:
    if isinstance(when, Condition):
        return when
    if not isinstance(when, Mapping):
        raise ConfigurationError(
            f'{what} maps columns to values, as in {{"archived": True}}, not {shown(when)}.'
        )
    if not when:
        # Usually built from something that came out empty.
        raise ConfigurationError(f'{what} is empty. To match every row, write {{"id": Not(None)}}.')
    return Condition(_test(sql_name(column, f"a column in {what}"), when[column], what) for column in when)


def optional_condition(when: object, what: str) -> Condition | None:
    return None if when is None else condition(when, what)


def column_value(value: object, what: str) -> Value:
    if isinstance(value, enum.Enum):
        # Some ORMs store a member's name and others its value, and the wrong one would never match.
        raise ConfigurationError(
            f"{what} has {shown(value)}. Pass its .name or its .value, whichever the column holds."
        )
    if isinstance(value, bool | UUID):
        return value
    if isinstance(value, int) and value.bit_length() <= 64:
        return int(value)
    if isinstance(value, str) and storable(value):
        return str.__str__(value)
    raise ConfigurationError(
        f"{what} has {shown(value)}. A value is a bool, an integer, a UUID, or text of at most "
        f"{MAX_ID_BYTES} bytes. For anything richer, add a generated column and compare that."
    )


def _test(column: str, wanted: object, what: str) -> ColumnTest:
    negated = False
    while isinstance(wanted, Not):
        wanted, negated = wanted.value, not negated
    given: Iterable[object] = [wanted]
    if isinstance(wanted, list | tuple | set | frozenset):
        if not 0 < len(wanted) <= MAX_VALUES:
            raise ConfigurationError(
                f"{what} lists {len(wanted)} values for {column!r}. Give 1 to {MAX_VALUES}."
            )
        if any(isinstance(each, Not) for each in wanted):
            raise ConfigurationError(f"{what} has Not inside a list for {column!r}. Write Not([...]).")
        # Sorted, so that every worker builds the same SQL from a set.
        given = wanted if isinstance(wanted, list | tuple) else sorted(wanted, key=repr)
    values = tuple(column_value(each, f"{what} for {column!r}") for each in given if each is not None)
    return ColumnTest(column, values, any(each is None for each in given), negated)

"""What a model reads from the application's own tables: grants, members, and what is forbidden."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any, TypeAlias

from ..errors import ConfigurationError, shown
from .conditions import MAX_VALUES, Condition, Value, When, column_value, condition, optional_condition
from .groups import Anyone, Everyone, Group
from .names import sql_name, table_name, word


class _Declaration:
    """Prints as it was written, for messages and explanations."""

    def __repr__(self) -> str:
        declared: Any = self
        first, *others = (field.name for field in fields(declared))
        written = [repr(self._written(first))]
        written += [f"{name}={self._written(name)!r}" for name in others if getattr(self, name) is not None]
        return f"{type(self).__name__}({', '.join(written)})"

    def _written(self, name: str) -> object:
        value = getattr(self, name)
        return dict(value) if name == "roles" else list(value) if name == "actions" else value


@dataclass(frozen=True, init=False, repr=False)
class FromColumn(_Declaration):
    """Gives the role on a row to the user whose id is in the column, or to the members of that object."""

    column: str
    role: str
    members_of: str | None
    when: Condition | None

    def __init__(
        self, column: str, *, role: str, members_of: str | None = None, when: When | None = None
    ) -> None:
        vars(self).update(
            column=sql_name(column, "FromColumn's column"),
            role=_role(role),
            members_of=_entity(members_of),
            when=optional_condition(when, f"when= of FromColumn({column!r})"),
        )


@dataclass(frozen=True, init=False, repr=False)
class FromRow(_Declaration):
    """Gives the role on each matching row to `EVERYONE`, `ANYONE` or a `Group`."""

    subject: Everyone | Anyone | Group
    role: str
    when: Condition

    def __init__(self, subject: Everyone | Anyone | Group, *, role: str, when: When) -> None:
        if not isinstance(subject, Everyone | Anyone | Group):
            raise ConfigurationError(
                f"FromRow gives to EVERYONE, ANYONE or a Group, not {shown(subject)}. "
                "For a user whose id is in a column, use FromColumn."
            )
        vars(self).update(subject=subject, role=_role(role), when=condition(when, "when= of FromRow"))


@dataclass(frozen=True, init=False, repr=False)
class FromTable(_Declaration):
    """Makes a grant of each matching row of any table. `subject`, `object` and `expires` name columns."""

    table: str
    subject: str
    object: str | None
    role: str | None
    role_column: str | None
    roles: tuple[tuple[Value, str], ...] | None
    members_of: str | None
    when: Condition | None
    expires: str | None

    def __init__(
        self,
        table: str,
        *,
        subject: str,
        object: str | None = None,
        role: str | None = None,
        role_column: str | None = None,
        roles: Mapping[Any, str] | None = None,
        members_of: str | None = None,
        when: When | None = None,
        expires: str | None = None,
    ) -> None:
        what = f"FromTable({shown(table)})"
        if (role is None) == (role_column is None) or (role_column is None) != (roles is None):
            raise ConfigurationError(f"{what} takes either role=, or role_column= together with roles=.")
        vars(self).update(
            table=table_name(table, "FromTable's table"),
            subject=sql_name(subject, f"the subject column of {what}"),
            object=_column(object, f"the object column of {what}"),
            role=None if role is None else _role(role),
            role_column=_column(role_column, f"the role column of {what}"),
            roles=None if roles is None else _roles_by_value(roles, f"roles= of {what}"),
            members_of=_entity(members_of),
            when=optional_condition(when, f"when= of {what}"),
            expires=_column(expires, f"the expiry column of {what}"),
        )


@dataclass(frozen=True, init=False, repr=False)
class Members(_Declaration):
    """Reads the members of `Group("members", of=obj)` from a table. `object` and `user` name columns."""

    table: str
    object: str
    user: str
    when: Condition | None

    def __init__(self, table: str, *, object: str, user: str, when: When | None = None) -> None:
        what = f"Members({shown(table)})"
        vars(self).update(
            table=table_name(table, "the table of Members"),
            object=sql_name(object, f"the object column of {what}"),
            user=sql_name(user, f"the user column of {what}"),
            when=optional_condition(when, f"when= of {what}"),
        )


@dataclass(frozen=True, init=False, repr=False)
class Forbid(_Declaration):
    """Refuses actions on a matching row and all below it, except to those who hold `unless`."""

    actions: tuple[str, ...]
    when: Condition | None
    unless: str | None

    def __init__(
        self, actions: Iterable[str], *, when: When | None = None, unless: str | None = None
    ) -> None:
        named = listed(actions, (str,), "The actions of Forbid")
        if not named:
            raise ConfigurationError('Forbid names no action. For all of them, write Forbid(["*"]).')
        if not isinstance(unless, str | None):
            raise ConfigurationError(f'unless= is one action, such as "org.belong", not {shown(unless)}.')
        vars(self).update(
            actions=tuple(map(str.__str__, named)),
            when=optional_condition(when, "when= of Forbid"),
            unless=None if unless is None else str.__str__(unless),
        )


Source: TypeAlias = FromColumn | FromRow | FromTable


def roles_given(source: Source) -> list[str]:
    if source.role is not None:
        return [source.role]
    assert isinstance(source, FromTable)
    return [role for _, role in source.roles or ()]


def listed(items: object, kinds: tuple[type, ...], what: str) -> tuple[Any, ...]:
    found = tuple(items) if isinstance(items, Iterable) and not isinstance(items, str | Mapping) else None
    if found is None or not all(isinstance(item, kinds) for item in found):
        names = " or ".join(kind.__name__ for kind in kinds)
        raise ConfigurationError(f"{what} must be a list of {names}, not {shown(found or items)}.")
    return found


def _column(name: object, what: str) -> str | None:
    return None if name is None else sql_name(name, what)


def _entity(name: object) -> str | None:
    return None if name is None else word(name, "the entity in members_of=")


def _role(name: object) -> str:
    if not isinstance(name, str):
        raise ConfigurationError(f"A role is named by a string, not {shown(name)}.")
    return str.__str__(name)


def _roles_by_value(roles: object, what: str) -> tuple[tuple[Value, str], ...]:
    if not isinstance(roles, Mapping) or not 0 < len(roles) <= MAX_VALUES:
        raise ConfigurationError(
            f'{what} maps 1 to {MAX_VALUES} of the column\'s values to roles, as in {{"admin": "owner"}}, '
            f"not {shown(roles)}."
        )
    return tuple((column_value(value, what), _role(role)) for value, role in roles.items())

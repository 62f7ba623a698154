"""Users, groups and everyone: who asks, and who can hold a grant."""

import enum
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Final, TypeAlias
from uuid import UUID

from ..errors import InvalidInput, shown
from ..model import MAX_ID_BYTES, valid_name

MAX_VOUCHED_GROUPS: Final = 2000

USER_PREFIX: Final = "user:"
GROUP_PREFIX: Final = "group:"
EVERYONE_TAG: Final = "everyone"


def user_id(user: object) -> str:
    """The id of a user in any of its spellings."""
    if isinstance(user, str):
        return valid_name(user, "user id")
    if isinstance(user, Principal):
        return user.id
    if isinstance(user, UUID):
        return str(user)
    if isinstance(user, int) and not isinstance(user, bool) and user.bit_length() <= MAX_ID_BYTES:
        return int.__repr__(user)
    raise InvalidInput(f"A user is a non-empty string, an int, a UUID or a Principal, not {shown(user)}.")


@dataclass(frozen=True, slots=True)
class Group:
    """A named set of users and other groups."""

    name: str

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", valid_name(self.name, "group name"))


class Everyone(enum.Enum):
    """The type of `EVERYONE`, the subject that stands for any identified user."""

    EVERYONE = EVERYONE_TAG

    def __repr__(self) -> str:
        return "EVERYONE"

    __str__ = __repr__


EVERYONE: Final = Everyone.EVERYONE


@dataclass(frozen=True, slots=True, init=False)
class Principal:
    """A user, with the names of the groups that the identity provider vouches for."""

    id: str
    groups: frozenset[str]

    def __init__(self, id: str | int | UUID, groups: Iterable[str | Group] = ()) -> None:
        if isinstance(groups, str | bytes) or not isinstance(groups, Iterable):
            raise InvalidInput(f"groups is a list of names, not {shown(groups)}. Write groups=[...].")
        names = set()
        for count, group in enumerate(groups, 1):
            if count > MAX_VOUCHED_GROUPS:
                raise InvalidInput(
                    f"A Principal holds at most {MAX_VOUCHED_GROUPS} groups. Pass only those that get grants."
                )
            names.add(group.name if isinstance(group, Group) else valid_name(group, "group name"))
        object.__setattr__(self, "id", user_id(id))
        object.__setattr__(self, "groups", frozenset(names))


User: TypeAlias = str | int | UUID | Principal
Subject: TypeAlias = User | Group | Everyone


def as_principal(user: object) -> Principal:
    return user if isinstance(user, Principal) else Principal(user_id(user))


def tag_of(subject: object) -> str:
    """A subject as it is stored. Every user id gets the prefix, so none can pass for a group."""
    if isinstance(subject, Group):
        return GROUP_PREFIX + subject.name
    if subject is EVERYONE:
        return EVERYONE_TAG
    return USER_PREFIX + user_id(subject)


def group_of(tag: str) -> Group:
    return Group(tag.removeprefix(GROUP_PREFIX))


def groups_in(tags: Iterable[str]) -> tuple[Group, ...]:
    return tuple(group_of(tag) for tag in tags if tag.startswith(GROUP_PREFIX))


def subject_of(tag: str) -> str | Group | Everyone:
    if tag.startswith(USER_PREFIX):
        return tag.removeprefix(USER_PREFIX)
    return EVERYONE if tag == EVERYONE_TAG else group_of(tag)


def tags_of(principal: Principal) -> list[str]:
    """The subjects that a user is, before any stored membership is followed."""
    return [USER_PREFIX + principal.id, EVERYONE_TAG, *(GROUP_PREFIX + name for name in principal.groups)]


def describe(subject: str | Group | Everyone) -> str:
    if isinstance(subject, Group):
        return f"group {subject.name!r}"
    return "everyone" if subject is EVERYONE else f"user {subject!r}"


def group_tag(group: object) -> str:
    if not isinstance(group, Group):
        raise InvalidInput(f"Expected a Group, not {shown(group)}. Write Group(name).")
    return tag_of(group)

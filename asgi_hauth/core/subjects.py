"""Users, groups and everyone: who asks, and who can hold a grant."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Final, TypeAlias
from uuid import UUID

from ..errors import InvalidInput, shown
from ..model import MAX_ID_BYTES, valid_name
from ..model.groups import ANYONE as ANYONE
from ..model.groups import EVERYONE as EVERYONE
from ..model.groups import MEMBERS
from ..model.groups import Anyone as Anyone
from ..model.groups import Everyone as Everyone
from ..model.groups import Group as Group

MAX_VOUCHED_GROUPS: Final = 2000

USER_PREFIX: Final = "user:"
GROUP_PREFIX: Final = "group:"
MEMBERS_PREFIX: Final = "members:"  # and then the object
EVERYONE_TAG: Final = "everyone"
ANYONE_TAG: Final = "anyone"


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
            if isinstance(group, Group) and group.of is not None:
                raise InvalidInput(f"No token can vouch for {group!r}: its members are read from a table.")
            names.add(group.name if isinstance(group, Group) else valid_name(group, "group name"))
        object.__setattr__(self, "id", user_id(id))
        object.__setattr__(self, "groups", frozenset(names))


User: TypeAlias = str | int | UUID | Principal
Subject: TypeAlias = User | Group | Everyone | Anyone
Grantee: TypeAlias = str | Group | Everyone | Anyone  # a subject as a record has it


def as_principal(user: object) -> Principal:
    return user if isinstance(user, Principal) else Principal(user_id(user))


def asker(user: object) -> Principal | None:
    """The user of a question, which may be asked for no user."""
    return None if user is None else as_principal(user)


def tag_of(subject: object) -> str:
    """A subject as it is stored. Every user id gets the prefix, so none can pass for a group."""
    if isinstance(subject, Group):
        return GROUP_PREFIX + subject.name if subject.of is None else MEMBERS_PREFIX + subject.of
    if subject is EVERYONE:
        return EVERYONE_TAG
    if subject is ANYONE:
        return ANYONE_TAG
    return USER_PREFIX + user_id(subject)


def group_of(tag: str) -> Group:
    if tag.startswith(MEMBERS_PREFIX):
        return Group(MEMBERS, of=tag.removeprefix(MEMBERS_PREFIX))
    return Group(tag.removeprefix(GROUP_PREFIX))


def groups_in(tags: Iterable[str]) -> tuple[Group, ...]:
    return tuple(group_of(tag) for tag in tags if tag.startswith((GROUP_PREFIX, MEMBERS_PREFIX)))


def named_groups(via: Iterable[Group]) -> list[str]:
    """Without an object's members, which join no group and so can only be the grant's own subject."""
    return [group.name for group in via if group.of is None]


def owners_of(tags: Iterable[str]) -> set[str]:
    """The objects to which the groups among these subjects belong."""
    return {tag.removeprefix(MEMBERS_PREFIX) for tag in tags if tag.startswith(MEMBERS_PREFIX)}


def subject_of(tag: str) -> Grantee:
    if tag.startswith(USER_PREFIX):
        return tag.removeprefix(USER_PREFIX)
    if tag == ANYONE_TAG:
        return ANYONE
    return EVERYONE if tag == EVERYONE_TAG else group_of(tag)


def tags_of(principal: Principal | None) -> list[str]:
    """The subjects that a user is, before any membership is followed. `ANYONE` goes without saying."""
    if principal is None:
        return []
    return [USER_PREFIX + principal.id, EVERYONE_TAG, *(GROUP_PREFIX + name for name in principal.groups)]


def describe(subject: Grantee) -> str:
    if isinstance(subject, Group):
        return f"group {subject.name!r}" if subject.of is None else f"each member of {subject.of!r}"
    return f"user {subject!r}" if isinstance(subject, str) else str(subject.value)


def group_tag(group: object) -> str:
    if not isinstance(group, Group):
        raise InvalidInput(f"Expected a Group, not {shown(group)}. Write Group(name).")
    return tag_of(group)

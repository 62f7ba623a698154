"""The rule of a decision. Its one other home is `postgres/subtrees.py`, which says it in SQL."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from .facts import Action, HeldRoles, UserFacts, path_of


class HeldGrant(NamedTuple):
    """A live grant to the user, or to a group that they are in."""

    subject: str
    role: str
    object: str
    ends: float


def decide(facts: UserFacts, action: Action, obj: str) -> list[HeldGrant]:
    """The grants that let the user do the action on the object, nearest first. With none, they may not."""
    path = path_of(facts.parents, obj)
    return [grant for node in path for grant in grants_on(facts, action, node)]


def grants_on(facts: UserFacts, action: Action, obj: str) -> Iterator[HeldGrant]:
    """Those made on this very object."""
    for subject, held in facts.subjects.items():
        for role, ends in held.grants.get(obj, ()):
            if role in action.roles and facts.now < ends:
                yield HeldGrant(subject, role, obj, ends)


def granted_objects(facts: UserFacts, action: Action) -> list[str]:
    """The objects on which the user was given the action."""
    found = {
        obj
        for held in facts.subjects.values()
        for obj, roles in held.grants.items()
        for role, ends in roles
        if role in action.roles and facts.now < ends
    }
    return sorted(found)


def decide_warm(
    path: list[str],
    action: Action,
    own: Mapping[str, HeldRoles],
    groups: frozenset[str],
    group_grants: Mapping[str, Mapping[str, HeldRoles]],
    now: float,
) -> bool:
    """The inlined twin of `decide`, on the cache's own indexes. A property test holds the two equal.

    `group_grants` is by object, then group, and holds other users' groups too.
    """
    for node in path:
        if node in own:
            for role, ends in own[node]:
                if role in action.roles and now < ends:
                    return True
    for node in path if groups else ():
        if by_group := group_grants.get(node):
            for group in by_group.keys() & groups:
                for role, ends in by_group[group]:
                    if role in action.roles and now < ends:
                        return True
    return False

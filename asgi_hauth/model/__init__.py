"""The tree of entities, their actions, and the roles fixed in code."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Final

from ..errors import ConfigurationError, InvalidInput, shown, unknown

ROOT: Final = "root"
GRANT: Final = "grant"
ADMINISTER: Final = "administer"
BUILT_IN: Final = (GRANT, ADMINISTER)
ANY: Final = "*"

MAX_NAME_BYTES: Final = 63  # PostgreSQL silently cuts longer identifiers
# A subject, a role and an object share one index entry, which PostgreSQL caps at 2,704 bytes.
MAX_ID_BYTES: Final = 1024
MAX_ROLE_BYTES: Final = 200
MAX_ROLE_ACTIONS: Final = 10_000

_WORD = re.compile(r"[^\W\d][\w-]*")


def storable(text: str, max_bytes: int = MAX_ID_BYTES) -> bool:
    """Whether PostgreSQL can hold the text, within our limit."""
    if len(text) > max_bytes or "\x00" in text:
        return False
    try:
        return text.isascii() or len(text.encode()) <= max_bytes
    except UnicodeEncodeError:
        return False


def valid_name(value: object, what: str, max_bytes: int = MAX_ID_BYTES) -> str:
    if not isinstance(value, str) or not value:
        raise InvalidInput(f"A {what} must be a non-empty string, not {shown(value)}.")
    if not storable(value, max_bytes):
        raise InvalidInput(
            f"The {what} {shown(value)} cannot be stored: "
            f"keep it to {max_bytes} bytes of UTF-8, with no NUL character."
        )
    # Not str(): a subclass, such as a str enum, may print as something other than its value.
    return str.__str__(value)


def _word(value: object, what: str) -> str:
    if not (isinstance(value, str) and storable(value, MAX_NAME_BYTES) and _WORD.fullmatch(value)):
        raise ConfigurationError(
            f"{shown(value)} cannot be {what}. Use letters, digits, '_' and '-', "
            f"start with a letter, and keep to {MAX_NAME_BYTES} bytes."
        )
    return str.__str__(value)


def sql_name(value: object, what: str) -> str:
    if not (isinstance(value, str) and value and storable(value, MAX_NAME_BYTES)):
        raise ConfigurationError(
            f"{shown(value)} cannot be {what}. "
            f"Give the exact name, without quotes, in 1 to {MAX_NAME_BYTES} bytes."
        )
    return str.__str__(value)


def _declared_actions(actions: Iterable[str], owner: str) -> tuple[str, ...]:
    if isinstance(actions, str) or not isinstance(actions, Iterable):
        raise ConfigurationError(f"The actions of {owner!r} are a list of names, not {shown(actions)}.")
    names = tuple(dict.fromkeys(_word(action, f"an action of {owner!r}") for action in actions))
    for name in names:
        if name in BUILT_IN:
            raise ConfigurationError(f"{owner!r} declares {name!r}, which is built in. Remove or rename it.")
    return names


@dataclass(frozen=True, init=False)
class Entity:
    """A kind of object: a table, its actions, and the foreign keys that lead to its parent."""

    name: str
    table: str
    actions: tuple[str, ...]
    parent: Mapping[str, str] = field(hash=False)
    key: str
    label: str | None

    def __init__(
        self,
        name: str,
        *,
        table: str,
        actions: Iterable[str],
        parent: Mapping[str, str] | None = None,
        key: str = "id",
        label: str | None = None,
    ) -> None:
        name = _word(name, "an entity's name")
        if name == ROOT:
            raise ConfigurationError("'root' is built in. Give it actions with Model(root_actions=[...]).")
        for part in table.split(".", 1) if isinstance(table, str) else [table]:
            sql_name(part, f"the table of {name!r}")
        if parent is not None and not isinstance(parent, Mapping):
            raise ConfigurationError(
                f"The parent of {name!r} maps entities to columns, as in "
                f'parent={{"branch": "branch_id"}}, not {shown(parent)}.'
            )
        parents = {
            _word(entity, f"a parent of {name!r}"): sql_name(column, f"a parent column of {name!r}")
            for entity, column in (parent or {}).items()
        }
        if ROOT in parents:
            raise ConfigurationError(f"{name!r} names 'root' as a parent. Leave it out: it is the default.")
        if len(set(parents.values())) < len(parents):
            raise ConfigurationError(
                f"{name!r} uses one column for two parents, so the second could never apply. "
                "Give each parent its own column."
            )
        vars(self).update(
            name=name,
            table=table,
            actions=_declared_actions(actions, name),
            parent=MappingProxyType(parents),
            key=sql_name(key, f"the key of {name!r}"),
            label=None if label is None else sql_name(label, f"the label of {name!r}"),
        )


@dataclass(frozen=True, init=False, eq=False)
class Model:
    """The entities under `root`, and the roles that are fixed in code."""

    entities: Mapping[str, Entity]
    roles: Mapping[str, frozenset[str]]
    root_actions: tuple[str, ...]
    _below: Mapping[str, frozenset[str]] = field(repr=False)
    _askable: Mapping[str, Mapping[str, str]] = field(repr=False)

    def __init__(
        self,
        *entities: Entity,
        roles: Mapping[str, Iterable[str]] | None = None,
        root_actions: Iterable[str] = (),
    ) -> None:
        by_name = _by_name(entities)
        _require_paths_to_root(by_name)
        vars(self).update(
            entities=MappingProxyType(by_name),
            root_actions=_declared_actions(root_actions, ROOT),
            _below=_entities_below(by_name),
        )
        vars(self)["_askable"] = {name: self._spellings_on(name) for name in self._below}
        if roles is not None and not isinstance(roles, Mapping):
            raise ConfigurationError(f"roles maps names to lists of actions, not {shown(roles)}.")
        try:
            fixed = {role_name(name): self.role_actions(name, held) for name, held in (roles or {}).items()}
        except InvalidInput as error:
            raise ConfigurationError(str(error)) from None
        vars(self)["roles"] = MappingProxyType(fixed)

    def entity(self, name: str) -> Entity:
        """The entity of that name; `root` has no table and so is not one."""
        if name == ROOT:
            raise InvalidInput("'root' is a single object with no table. Name one of the model's entities.")
        return self.entities[self._known(name)]

    def actions_of(self, entity: str) -> tuple[str, ...]:
        """The actions that an entity, or `root`, declares."""
        return self.root_actions if entity == ROOT else self.entity(entity).actions

    def at_or_below(self, entity: str) -> frozenset[str]:
        """The entity, and all whose objects can lie under its objects."""
        return self._below[self._known(entity)]

    def qualify(self, entity: str, action: str) -> str:
        """An action asked on an entity, as roles spell it."""
        askable = self._askable[self._known(entity)]
        if isinstance(action, str):
            if action in askable:
                return askable[action]
            if "." in action and action in self._askable[ROOT]:
                owner = owner_of(action)
                raise InvalidInput(
                    f"{action!r} cannot be asked on {entity!r}. Ask it on {owner!r} or an entity above that."
                )
        raise InvalidInput(unknown("action", action, askable, f" on {entity!r}"))

    def knows(self, pattern: str) -> bool:
        """Whether an entry of a role means anything in this model."""
        if pattern.endswith(".*"):
            return pattern[:-2] in self._below
        return pattern == ANY or self._askable[ROOT].get(pattern) == pattern

    def role_actions(self, role: str, actions: Iterable[str]) -> frozenset[str]:
        """The actions for a role, each checked against the model."""
        if isinstance(actions, str) or not isinstance(actions, Iterable):
            raise InvalidInput(f"The actions of role {shown(role)} are a list, not {shown(actions)}.")
        patterns = set()
        for count, pattern in enumerate(actions, 1):
            if count > MAX_ROLE_ACTIONS:
                raise InvalidInput(f"A role holds at most {MAX_ROLE_ACTIONS} actions. Use a wildcard.")
            if not (isinstance(pattern, str) and self.knows(pattern)):
                known = {ANY, *self._askable[ROOT].values(), *(f"{name}.*" for name in self._below)}
                raise InvalidInput(unknown("action", pattern, known, f" in role {shown(role)}"))
            patterns.add(str.__str__(pattern))
        return frozenset(patterns)

    def _known(self, entity: str) -> str:
        if not (isinstance(entity, str) and entity in self._below):
            raise InvalidInput(unknown("entity", entity, self._below))
        return entity

    def _spellings_on(self, entity: str) -> dict[str, str]:
        spellings = {action: action for action in BUILT_IN}
        spellings |= {action: f"{entity}.{action}" for action in self.actions_of(entity)}
        for owner in self._below[entity]:
            spellings |= {f"{owner}.{action}": f"{owner}.{action}" for action in self.actions_of(owner)}
        return spellings


def role_name(name: object) -> str:
    return valid_name(name, "role name", MAX_ROLE_BYTES)


def covers(held: frozenset[str], wanted: str) -> bool:
    """Whether a role's actions include a qualified action, a built-in one, or a whole wildcard."""
    spellings = [ANY, wanted] if wanted in BUILT_IN else [ANY, wanted, f"{owner_of(wanted)}.*"]
    return not held.isdisjoint(spellings)


def owner_of(action: str) -> str:
    """The entity that declares a qualified action."""
    owner, _, _ = action.partition(".")
    return owner


def _by_name(entities: Iterable[Entity]) -> dict[str, Entity]:
    by_name: dict[str, Entity] = {}
    for entity in entities:
        if not isinstance(entity, Entity):
            raise ConfigurationError(f"Model takes each Entity as its own argument, not {shown(entity)}.")
        if entity.name in by_name:
            raise ConfigurationError(f"Two entities are named {entity.name!r}. Rename one.")
        by_name[entity.name] = entity
    for entity in by_name.values():
        for parent in entity.parent:
            if parent not in by_name:
                raise ConfigurationError(unknown("parent", parent, by_name, f" of {entity.name!r}"))
    return by_name


def _require_paths_to_root(entities: Mapping[str, Entity]) -> None:
    # An entity that only nests in itself is a tree of its own, whose tops hang from root.
    rooted = {name for name, entity in entities.items() if set(entity.parent) <= {name}}
    while more := {name for name, entity in entities.items() if rooted & set(entity.parent)} - rooted:
        rooted |= more
    if stranded := sorted(entities.keys() - rooted):
        raise ConfigurationError(
            f"{', '.join(map(repr, stranded))} cannot reach root: their parents lead only to each other. "
            "Remove a parent, or give one of them a parent outside the circle."
        )


def _entities_below(entities: Mapping[str, Entity]) -> dict[str, frozenset[str]]:
    below = {ROOT: frozenset([ROOT, *entities])}
    for top in entities:
        found = {top}
        while more := {name for name, entity in entities.items() if found & set(entity.parent)} - found:
            found |= more
        below[top] = frozenset(found)
    return below

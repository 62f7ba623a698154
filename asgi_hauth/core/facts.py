"""What a decision is made from: parents, subjects' grants and groups, and roles."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Final, TypeAlias

from ..errors import InvalidInput, unknown
from ..model import ADMINISTER, ROOT, Model, covers

NO_GROUPS: Final[frozenset[str]] = frozenset()

# The roles held on one object, each with the reading of `clock.now` at which it ends.
Held: TypeAlias = tuple[tuple[str, float], ...]


@dataclass(slots=True)
class Holder:
    """One subject's own grants, by object, and the groups that it is directly in."""

    grants: dict[str, Held] = field(default_factory=dict)
    groups: frozenset[str] = NO_GROUPS
    oversized: bool = False  # too many grants to cache: `grants` is empty, so ask the database


class Roles:
    """The roles as this worker's model understands them."""

    def __init__(self, model: Model, stored: Iterable[tuple[str, bool, Iterable[str]]]) -> None:
        self._model = model
        self.actions: dict[str, frozenset[str]] = {}
        # Fixed in another version's code: such a role gives nothing here.
        self.foreign: set[str] = set()
        for name, fixed, actions in stored:
            if fixed != (name in model.roles):
                self.foreign.add(name)
            else:
                self.actions[name] = model.roles[name] if fixed else frozenset(actions)
        self.answered: dict[str, dict[str, frozenset[str]]] = {}  # by action, then entity

    def require_known(self, role: str) -> None:
        if role not in self.actions and role not in self.foreign:
            raise InvalidInput(unknown("role", role, self.actions))

    def allowing(self, entity: str, action: str) -> frozenset[str]:
        """The roles that allow an action asked on an entity."""
        found = self.answered.get(action, {}).get(entity)
        if found is None:
            wanted = self._model.qualify(entity, action)
            counts = wanted != ADMINISTER or entity == ROOT
            found = frozenset(name for name, held in self.actions.items() if counts and covers(held, wanted))
            self.answered.setdefault(action, {})[entity] = found
        return found


@dataclass(slots=True)
class Facts:
    parents: dict[str, str | None] = field(default_factory=dict)  # None: the object has no row
    holders: dict[str, Holder] = field(default_factory=dict)
    roles: Roles | None = None
    xmin: int = 0  # every transaction below this one had ended when the parents were read


def path_of(parents: Mapping[str, str | None], obj: str) -> list[str]:
    """The objects whose grants cover `obj`, from itself up to root. Just root if it has no row."""
    path: dict[str, None] = {}
    while obj != ROOT and obj not in path and (parent := parents[obj]) is not None:
        path[obj] = None
        obj = parent
    return [*path, ROOT]

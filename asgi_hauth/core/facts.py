"""What a decision is made from: parents, subjects' grants and groups, and roles."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Final, TypeAlias

from ..errors import InvalidInput, unknown
from ..model import ADMINISTER, ROOT, Model, covers

# The roles held on one object, each with the moment at which it ends.
HeldRoles: TypeAlias = tuple[tuple[str, float], ...]
Groups: TypeAlias = frozenset[str]
Parents: TypeAlias = Mapping[str, str | None]  # None: the object has no row

NO_GROUPS: Final[Groups] = frozenset()


@dataclass(slots=True)
class SubjectGrants:
    """One subject's own grants, by object, and the groups that it is directly in."""

    grants: dict[str, HeldRoles] = field(default_factory=dict)
    groups: Groups = NO_GROUPS
    oversized: bool = False  # too many grants to cache: `grants` is empty, so ask the database


@dataclass(frozen=True, slots=True)
class Action:
    """An action as roles spell it, and the roles that hold it."""

    name: str
    roles: frozenset[str]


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
        self._named: dict[str, Action] = {}
        self.asked_before: dict[str, dict[str, Action]] = {}  # by action, then entity

    def require_known(self, role: str) -> None:
        if role not in self.actions and role not in self.foreign:
            raise InvalidInput(unknown("role", role, self.actions))

    def action(self, name: str) -> Action:
        """A qualified action, a built-in one, or a whole wildcard."""
        if name not in self._named:
            holding = frozenset(role for role, held in self.actions.items() if covers(held, name))
            self._named[name] = Action(name, holding)
        return self._named[name]

    def asked(self, entity: str, action: str) -> Action:
        """An action as it is asked on an entity."""
        found = self.asked_before.get(action, {}).get(entity)
        if found is None:
            name = self._model.qualify(entity, action)
            found = Action(name, frozenset()) if name == ADMINISTER and entity != ROOT else self.action(name)
            self.asked_before.setdefault(action, {})[entity] = found
        return found


@dataclass(slots=True)
class Facts:
    """What one lookup read, for any number of users."""

    parents: dict[str, str | None] = field(default_factory=dict)
    subjects: dict[str, SubjectGrants] = field(default_factory=dict)
    roles: Roles | None = None
    xmin: int = 0  # every transaction below this one had ended when the parents were read


@dataclass(slots=True)
class UserFacts:
    """All that decides what one user may do on some objects, at one moment."""

    parents: Parents
    subjects: Mapping[str, SubjectGrants]  # the user, and every group that they are in
    roles: Roles
    now: float  # by the clock that the grants end by


def path_of(parents: Parents, obj: str) -> list[str]:
    """The objects whose grants cover `obj`, from itself up to root. Just root if it has no row."""
    path: dict[str, None] = {}
    while obj != ROOT and obj not in path and (parent := parents[obj]) is not None:
        path[obj] = None
        obj = parent
    return [*path, ROOT]

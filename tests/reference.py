"""What a decision means, in plain Python. Every fast path is compared with this."""

from dataclasses import dataclass, field
from datetime import UTC, datetime

from asgi_hauth import EVERYONE, Group, Principal


@dataclass
class Reference:
    parents: dict = field(default_factory=dict)  # object -> parent; an object with no row is absent
    roles: dict = field(default_factory=dict)  # name -> actions
    grants: dict = field(default_factory=dict)  # (subject, role, object) -> expiry or None
    memberships: set = field(default_factory=set)  # (group, member)

    def path(self, obj):
        path = []
        while obj in self.parents and obj not in path:
            path.append(obj)
            obj = self.parents[obj]
        return [*path, "root"]

    def subjects(self, user):
        user = user if isinstance(user, Principal) else Principal(user)
        found = {user.id, EVERYONE, *map(Group, user.groups)}
        while more := {group for group, member in self.memberships if member in found} - found:
            found |= more
        return found

    def role_holds(self, role, action):
        held = self.roles[role]
        return "*" in held or action in held or ("." in action and f"{action.split('.')[0]}.*" in held)

    def allowing(self, user, action, obj, at=None):
        """The grants that let the user do the action on the object."""
        if action == "administer" and obj != "root":
            return set()
        if "." not in action and action not in ("grant", "administer"):
            action = f"{obj.split(':')[0]}.{action}"
        at, subjects, path = at or datetime.now(UTC), self.subjects(user), self.path(obj)
        return {
            (subject, role, on)
            for (subject, role, on), expires in self.grants.items()
            if subject in subjects
            and on in path
            and self.role_holds(role, action)
            and (not expires or at < expires)
        }

    def check(self, user, action, obj, at=None):
        return bool(self.allowing(user, action, obj, at))

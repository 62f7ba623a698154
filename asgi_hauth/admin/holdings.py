"""One user's grants as records, read inside a transaction, and decided on as a check would."""

from collections.abc import Collection, Iterable
from datetime import UTC, datetime, timedelta

from ..core.decision import decide
from ..core.facts import Action, Parents, Roles, SubjectGrants, UserFacts, path_of
from ..core.subjects import Principal, tags_of
from ..postgres.store import GrantKey, Memberships, Store, StoredGrant

FOR_GOOD = datetime.max.replace(tzinfo=UTC)

_START = datetime.min.replace(tzinfo=UTC)
_TICK = timedelta(microseconds=1)


class Holdings:
    """The grants that one user holds above some objects."""

    def __init__(self, roles: Roles, grants: Iterable[StoredGrant], parents: Parents) -> None:
        self._grants = {grant.key: grant for grant in grants if not grant.expired}
        subjects: dict[str, SubjectGrants] = {}
        for grant in self._grants.values():
            # Whole microseconds: as a float, a distant expiry could pass for an earlier one.
            ends = ((grant.expires or FOR_GOOD) - _START) // _TICK
            held = subjects.setdefault(grant.subject, SubjectGrants()).grants
            held[grant.object] = (*held.get(grant.object, ()), (grant.role, ends))
        self.facts = UserFacts(parents, subjects, roles, now=0)

    def allowing(self, action: Action, obj: str) -> list[StoredGrant]:
        """Nearest first."""
        found = decide(self.facts, action, obj)
        return [self._grants[GrantKey(grant.subject, grant.role, grant.object)] for grant in found]

    def held_until(self, action: Action, obj: str) -> datetime | None:
        ends = [grant.ends for grant in decide(self.facts, action, obj)]
        return _START + max(ends) * _TICK if ends else None


def membership_chains(first: Iterable[str], memberships: Memberships) -> dict[str, tuple[str, ...]]:
    """Each subject that a user is, with the shortest run of memberships that leads to it."""
    found: dict[str, tuple[str, ...]] = {subject: (subject,) for subject in first}
    queue = list(found)
    for member in queue:
        for group in memberships.get(member, ()):
            if group not in found:
                found[group] = (*found[member], group)
                queue.append(group)
    return found


async def subjects_of(store: Store, user: Principal, *, share: bool = False) -> dict[str, tuple[str, ...]]:
    tags = tags_of(user)
    return membership_chains(tags, await store.memberships_above(tags, share=share))


def on_paths(parents: Parents, objects: Collection[str]) -> set[str]:
    return {node for obj in objects for node in path_of(parents, obj)}

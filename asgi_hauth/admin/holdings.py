"""One user's grants as records, read inside a transaction, and decided on as a check would."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from datetime import UTC, datetime, timedelta

from ..core.decision import Decision, decide
from ..core.facts import Action, Facts, Parents, Roles, SubjectGrants, UserFacts, path_of
from ..core.subjects import Principal, tags_of
from ..postgres.rows import GrantKey, StoredGrant
from ..postgres.store import Memberships, Store

FOR_GOOD = datetime.max.replace(tzinfo=UTC)

_START = datetime.min.replace(tzinfo=UTC)
_TICK = timedelta(microseconds=1)


class Holdings:
    """The grants that one user holds above some objects."""

    def __init__(self, roles: Roles, grants: Iterable[StoredGrant], tree: Facts) -> None:
        """`grants` has the derived ones too, so those among the rows' facts are not counted again."""
        self._by_key: dict[GrantKey, list[StoredGrant]] = {}
        subjects: dict[str, SubjectGrants] = {}
        for grant in grants:
            if grant.expired:
                continue
            self._by_key.setdefault(grant.key, []).append(grant)
            # Whole microseconds: as a float, a distant expiry could pass for an earlier one.
            ends = ((grant.expires or FOR_GOOD) - _START) // _TICK
            held = subjects.setdefault(grant.subject, SubjectGrants()).grants
            held[grant.object] = (*held.get(grant.object, ()), (grant.role, ends))
        rows = {obj: replace(row, grants=()) for obj, row in tree.rows.items()}
        self._facts = UserFacts(tree.parents, rows, subjects, roles, now=0)

    def decide(self, action: Action, obj: str) -> Decision:
        return decide(self._facts, action, obj)

    def allowing(self, action: Action, obj: str) -> list[StoredGrant]:
        """Nearest first."""
        keys = (GrantKey(held.subject, held.role, held.object) for held in self.decide(action, obj).grants)
        return [grant for key in dict.fromkeys(keys) for grant in self._by_key[key]]

    def held_until(self, action: Action, obj: str) -> datetime | None:
        decision = self.decide(action, obj)
        return _START + decision.until * _TICK if decision else None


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


async def subjects_of(
    store: Store, user: Principal | None, *, share: bool = False
) -> dict[str, tuple[str, ...]]:
    tags = tags_of(user)
    return membership_chains(tags, await store.memberships_above(tags, share=share))


def on_paths(parents: Parents, objects: Collection[str]) -> set[str]:
    return {node for obj in objects for node in path_of(parents, obj)}

"""The person at the console, and the one way in which the console reaches the authorizer."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Final, Self

from starlette.requests import Request

from ..authorizer import Actor, Authorizer
from ..core.records import Change, Grant, Node, Page
from ..core.subjects import Group, User, user_id
from ..errors import Denied, InvalidInput, NotFound
from ..middleware import user_of
from ..model import GRANT, ROOT

OUT_OF_REACH: Final = (
    "That object does not exist, or lies outside your part of the tree. Check its id, or find it in the tree."
)
OR_FORBIDDEN: Final = " A rule of the application can also take an object out of your part."


@dataclass(frozen=True)
class Viewer:
    """The signed-in user, and what they oversee."""

    user: User
    actor: Actor
    subtrees: list[Node]
    is_administrator: bool

    @classmethod
    async def of(cls, request: Request, authorizer: Authorizer) -> Self:
        user = await user_of(request)
        if user is None:
            raise Denied("Nobody is signed in. Sign in to the application first.")
        actor = authorizer.acting_as(user)
        return cls(user, actor, await actor.subtrees(), await _administers(actor))

    @property
    def id(self) -> str:
        return user_id(self.user)

    @property
    def oversees_root(self) -> bool:
        return any(top.object == ROOT for top in self.subtrees)

    @property
    def manages_anything(self) -> bool:
        return bool(self.subtrees) or self.is_administrator

    @property
    def may_be_forbidden(self) -> bool:
        """Whether a Forbid could keep them from overseeing what their roles cover."""
        return not self.oversees_root and any(self.actor.model.access.forbidding(GRANT))

    def require_authority(self) -> None:
        if not self.manages_anything:
            where = ", where no rule of the application forbids it" if self.may_be_forbidden else ""
            raise Denied(
                f"You manage access to nothing. That takes a role with 'grant'{where}; "
                "ask whoever is in charge."
            )

    def require_administrator(self) -> None:
        if not self.is_administrator:
            raise Denied("This is for administrators: it needs 'administer' on root, with no expiry.")

    def asked_about(self, user: str) -> User:
        """Only for the viewer do we know the groups that the identity provider vouches for."""
        return self.user if user == self.id else user

    async def trail(self, obj: str) -> list[Node]:
        """Missing, malformed and someone else's objects all get one answer, unless the viewer sees all."""
        try:
            return await self.actor.trail(obj)
        except (Denied, InvalidInput):
            if self.oversees_root:
                raise
            raise Denied(OUT_OF_REACH + (OR_FORBIDDEN if self.may_be_forbidden else "")) from None

    async def overseen(self, obj: str) -> str:
        """Every object from a request passes through here, or through `trail`, before any other call."""
        try:
            return (await self.trail(obj))[0].object
        except NotFound:
            # Only under root, where an object that is gone can still have grants and a history.
            return obj

    async def overseen_if_given(self, obj: str | None) -> str | None:
        return None if obj is None else await self.overseen(obj)

    async def labels_in(self, records: Iterable[Grant | Change], also: Iterable[str] = ()) -> dict[str, str]:
        """Of their objects, and of those whose members they name, as far as the viewer oversees them."""
        objects = set(also)
        for record in records:
            if record.object:
                objects.add(record.object)
            if isinstance(record.subject, Group) and record.subject.of:
                objects.add(record.subject.of)
        return await self.actor.labels(objects)

    async def derived_grants(self, **filters: Any) -> Page[Grant]:
        if not self.actor.model.access.sources:
            return Page()
        return await self.actor.grants(derived=True, **filters)


async def _administers(actor: Actor) -> bool:
    try:
        # An actor has no call that asks this outright, and only administrators may list groups.
        await actor.groups(limit=1)
    except Denied:
        return False
    return True

"""The calls that change grants, roles and groups, for trusted code and for a user alike."""

from collections.abc import Awaitable, Callable, Iterable, Sequence
from datetime import datetime
from typing import Any, Final, TypeVar

from ..core.objects import Object
from ..core.records import Removal, batch_of
from ..core.subjects import ANYONE, EVERYONE, Group, Subject, User, group_tag, tag_of, user_id
from ..engine.runtime import Runtime
from ..errors import Conflict, Denied, HAuthError, InvalidGrants, InvalidInput, shown, unknown
from ..model import ROOT, role_name
from ..postgres.drivers.joining import join
from ..postgres.rows import GrantKey
from ..postgres.store import Store
from . import granting, leavers
from .delegation import has_administrator, lock_authority, require_fresh_reads
from .granting import Wanted, aware
from .holdings import membership_chains
from .oversight import Oversight

T = TypeVar("T")

MAX_GRANTS_AT_ONCE: Final = 1_000_000
MAX_DELEGATED_AT_ONCE: Final = 1000  # their author's revocation has to wait for them
_SECONDS_PER_GRANT: Final = 0.01  # on top of `timeout`, in a batch
_SWEEP_SECONDS: Final = 60.0  # on top of `timeout`, for a call that may remove any number of grants


class _Rehearsed(Exception):
    """Rolls a dry run back."""

    def __init__(self, changed: int) -> None:
        self.changed = changed


class Management(Oversight):
    """The calls that change access. With `connection=`, each joins the caller's transaction.

    Without one, it returns once every worker honours it. So does a commit by SQLAlchemy or Django.
    After any other commit, call `sync()`.
    """

    async def grant(
        self,
        subject: Subject,
        role: str,
        obj: Object,
        *,
        expires: datetime | None = None,
        connection: Any = None,
    ) -> bool:
        """Gives the subject a role on the object and all below it. False if it was so already."""
        runtime = self._runtimes.current()

        async def work(store: Store) -> bool:
            wanted = _wanted(runtime, subject, role, obj, expires)
            problems, authority = await granting.vet(store, self._actor, {0: wanted})
            if problems:
                raise problems[0]
            return bool(await granting.make(store, self._actor, authority, [wanted]))

        return await self._write(runtime, work, connection, on_root=obj == ROOT)

    async def grant_many(
        self,
        grants: Iterable[Sequence[Any]],
        *,
        dry_run: bool = False,
        progress: Callable[[int], object] | None = None,
        connection: Any = None,
    ) -> int:
        """Makes all of the `(subject, role, obj)` or `(subject, role, obj, expires)` grants, or none.

        Returns how many changed something. `InvalidGrants` names every one that is wrong, and
        `progress` is called with the number done so far.
        """
        runtime = self._runtimes.current()
        rows = batch_of(grants, MAX_DELEGATED_AT_ONCE if self._actor else MAX_GRANTS_AT_ONCE)
        if not (progress is None or callable(progress)):
            raise InvalidInput(f"progress is a function that takes a count, not {shown(progress)}.")

        async def work(store: Store) -> int:
            wanted, malformed = {}, dict[int, HAuthError]()
            for index, row in enumerate(rows):
                try:
                    if not isinstance(row, tuple | list) or len(row) not in (3, 4):
                        raise InvalidInput(f"A grant is (subject, role, obj[, expires]), not {shown(row)}.")
                    wanted[index] = _wanted(runtime, *row)
                except InvalidInput as error:
                    malformed[index] = error
            problems, authority = await granting.vet(store, self._actor, wanted)
            if denied := next((error for error in problems.values() if isinstance(error, Denied)), None):
                raise denied
            if problems or malformed:
                raise InvalidGrants({index: str(error) for index, error in (problems | malformed).items()})
            changed = await granting.make(store, self._actor, authority, wanted.values(), progress)
            if dry_run:
                raise _Rehearsed(changed)
            return changed

        try:
            extra = len(rows) * _SECONDS_PER_GRANT
            on_root = any(isinstance(row, tuple | list) and ROOT in row[2:3] for row in rows)
            return await self._write(runtime, work, connection, on_root, extra)
        except _Rehearsed as rehearsed:
            return rehearsed.changed

    async def revoke(self, subject: Subject, role: str, obj: Object, *, connection: Any = None) -> bool:
        """Takes that grant back. False if there was none."""
        runtime = self._runtimes.current()

        async def work(store: Store) -> bool:
            return await granting.revoke(store, self._actor, _wanted(runtime, subject, role, obj).key)

        return await self._write(runtime, work, connection, on_root=obj == ROOT)

    async def remove_user(self, user: User, *, cascade: bool = False, connection: Any = None) -> Removal:
        """Removes a leaver's grants and memberships, and returns the grants.

        With `cascade`, also what they handed out, and what was handed on from that and has nothing
        else to rest on. What the application's own tables give them is left, as `.remaining`.
        """
        leaver = user_id(user)

        async def work(store: Store) -> Removal:
            await require_fresh_reads(store)
            removed = await leavers.remove_user(store, leaver, cascade)
            return Removal((grant.record() for grant in removed), await leavers.remaining(store, leaver))

        return await self._administer(work, connection, _SWEEP_SECONDS if cascade else 0)

    async def set_role(self, name: str, actions: Iterable[str], *, connection: Any = None) -> bool:
        """Creates a run-time role, or replaces its actions. False if it was so already."""
        name = role_name(name)
        wanted = sorted(self.model.role_actions(name, actions))

        async def work(store: Store) -> bool:
            while (stored := await self._lock_run_time_role(store, name)) is None:
                if await store.insert_role(name, wanted):
                    return True
            if stored != wanted:
                await store.update_role(name, wanted, before=stored)
            return stored != wanted

        return await self._administer(work, connection)

    async def delete_role(self, name: str, *, drop_grants: bool = False, connection: Any = None) -> None:
        """Deletes a run-time role. One that is still granted needs `drop_grants`."""
        name = role_name(name)

        async def work(store: Store) -> None:
            await require_fresh_reads(store)
            if await self._lock_run_time_role(store, name) is None:
                raise InvalidInput(unknown("role", name, (await store.roles()).actions))
            granted = await store.grants_of_role(name)
            if granted and not drop_grants:
                raise Conflict(
                    f"Role {name!r} still has {len(granted)} grant(s). Revoke them, or pass drop_grants=True."
                )
            await store.lock_rows(set(granted.values()))
            await store.delete_grants(list(granted))
            await store.delete_role(name)

        await self._administer(work, connection, _SWEEP_SECONDS if drop_grants else 0)

    async def add_member(self, group: Group, member: User | Group, *, connection: Any = None) -> bool:
        """Puts a user or another group in the group. False if it was there already."""
        outer, inner = _stored_group_tag(group), _member_tag(member)

        async def work(store: Store) -> bool:
            if isinstance(member, Group):
                # One at a time, or two additions could close a cycle between them.
                await store.take_turn(ROOT)
                if inner in membership_chains([outer], await store.memberships_above([outer])):
                    raise Conflict(
                        f"Group {member.name!r} cannot join {group.name!r}: it would then contain itself."
                    )
            return await store.insert_membership(inner, outer)

        return await self._administer(work, connection)

    async def remove_member(self, group: Group, member: User | Group, *, connection: Any = None) -> bool:
        """Takes a direct member out of the group. False if it was not one."""
        outer, inner = _stored_group_tag(group), _member_tag(member)

        async def work(store: Store) -> bool:
            removed = await store.delete_memberships(inner, outer)
            if not removed and (await store.moment()).on_old_snapshot:
                await store.rehearse(lambda: store.insert_membership(inner, outer))
            return removed

        return await self._administer(work, connection)

    async def sync(self) -> None:
        """Returns once every worker honours all that was committed before the call."""
        await (await self._runtimes.opened()).sync()

    async def _lock_run_time_role(self, store: Store, name: str) -> list[str] | None:
        stored = await store.lock_role(name)
        if name in self.model.roles:
            raise Conflict(f"Role {name!r} is fixed in code. Change it in the Model, or use another name.")
        if stored and stored.fixed:
            raise Conflict(
                f"Role {name!r} is fixed in another version of the model. Use another name, or, once that "
                "version is gone, drop the role and its grants with install(prune=True)."
            )
        return stored.actions if stored else None

    async def _administer(
        self, work: Callable[[Store], Awaitable[T]], connection: Any, extra_seconds: float = 0
    ) -> T:
        async def as_administrator(store: Store) -> T:
            if self._actor:
                (await lock_authority(store, self._actor, [ROOT])).require_administrator()
            return await work(store)

        return await self._write(self._runtimes.current(), as_administrator, connection, True, extra_seconds)

    async def _write(
        self,
        runtime: Runtime,
        work: Callable[[Store], Awaitable[T]],
        connection: Any,
        on_root: bool,
        extra_seconds: float = 0,
    ) -> T:
        """`on_root` is for a write that might remove an administrator."""
        actor, timeout = self._actor, runtime.settings.timeout + extra_seconds
        joined = None if connection is None else await join(connection, self.model)
        on = joined.connection if joined else None
        if joined and joined.connection.is_in_transaction() and not runtime.settings.pin:
            joined.on_commit(self._runtimes)
        if actor is None:
            return await runtime.write(work, None, on, timeout)

        async def guarded(store: Store) -> T:
            await require_fresh_reads(store)
            await store.take_actors_turn()
            if not on_root:
                return await work(store)
            await store.take_turn(ROOT)
            had_one = await has_administrator(store, actor)
            result = await work(store)
            if had_one and not await has_administrator(store, actor):
                raise Denied("This would leave nobody with 'administer' on root. Appoint another first.")
            return result

        return await runtime.write(guarded, actor.id, on, timeout)


def _wanted(runtime: Runtime, subject: object, role: object, obj: object, expires: object = None) -> Wanted:
    return Wanted(
        GrantKey(runtime.subject_tag(subject), role_name(role), runtime.well_formed(obj)),
        aware(expires, "expires"),
    )


def _stored_group_tag(group: Group) -> str:
    tag = group_tag(group)
    if group.of is not None:
        raise Conflict(
            f"The members of {group.of!r} are read from the table that Members names, and are the "
            "application's to change."
        )
    return tag


def _member_tag(member: object) -> str:
    if member is ANYONE:
        raise InvalidInput(
            "ANYONE cannot be a member of a group. Say which rows are open to it with FromRow."
        )
    if isinstance(member, Group) and member.of is not None:
        raise InvalidInput(f"The members of {member.of!r} cannot join a group. Grant to them directly.")
    if member is EVERYONE:
        raise InvalidInput("EVERYONE cannot be a member of a group. Grant to EVERYONE directly.")
    return tag_of(member)

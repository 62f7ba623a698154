"""The facade: checks, lists and the authorizer's own life."""

from __future__ import annotations

from collections.abc import Iterable
from copy import copy
from dataclasses import replace
from typing import Any, Final, Self

import asyncpg
from aiocache.base import BaseCache

from .admin.management import Management
from .core import clock
from .core.decision import WarmChecks
from .core.objects import Key, Object
from .core.records import Finding, Page, Status, batch_of, page_of, page_size
from .core.subjects import Everyone, Group, Principal, User, as_principal, subject_of, user_id
from .engine.runtime import Runtime, Runtimes, Settings
from .errors import ConfigurationError, HAuthError, InvalidInput, shown
from .model import BUILT_IN, ROOT, Model, sql_name
from .postgres.drivers.asyncpg import Source
from .postgres.lookup import Scope
from .postgres.schema import diagnosis, installation
from .postgres.statements import Statements
from .postgres.store import Store
from .postgres.subtrees import Bind, Column

INSTALL_SECONDS: Final = 600.0
MAX_PARAMETER: Final = 32_767  # asyncpg's limit


class Actor(Management):
    """The management calls, limited to one user's own authority. Made by `Authorizer.acting_as`."""


class Authorizer(WarmChecks, Management):
    """Answers who may do what. Its own calls are trusted; what a user asks for goes through `acting_as`."""

    def __init__(
        self,
        model: Model,
        database: Source,
        *,
        cache: Any = None,
        listen_dsn: str | None = None,
        lease: float = 1.0,
        timeout: float = 2.0,
        schema: str = "hauth",
        cache_size: int = 500_000,
    ) -> None:
        if not isinstance(model, Model):
            raise ConfigurationError(f"The first argument is a Model, not {shown(model)}.")
        # By type alone: the value may hold a password.
        if not (isinstance(database, str | asyncpg.Pool) or callable(database)):
            raise ConfigurationError(
                f"database is a DSN, an asyncpg pool or a callable that returns one, not {type(database)}."
            )
        if not isinstance(listen_dsn, str | None):
            raise ConfigurationError(f"listen_dsn is a DSN, not {type(listen_dsn)}.")
        if any(isinstance(dsn, str) and not dsn.strip() for dsn in (database, listen_dsn)):
            # Usually an unset variable, and the driver would connect to whatever its defaults name.
            raise ConfigurationError('The DSN is empty. For the defaults in PG*, write "postgresql://".')
        if not isinstance(cache, BaseCache | None):
            raise ConfigurationError(f"cache is an aiocache cache, such as RedisCache(), not {type(cache)}.")
        _require_range("lease", lease, 0.05, 60)
        _require_range("timeout", timeout, 0.01, 3600)
        _require_range("cache_size", cache_size, 1, 10**9)
        if listen_dsn is None and isinstance(database, str):
            listen_dsn = database
        self.timeout = timeout
        self._sql = Statements(schema)
        settings = Settings(model, database, cache, listen_dsn, lease, timeout, self._sql, int(cache_size))
        super().__init__(model, Runtimes(settings), actor=None)
        self._settings = settings
        self._latest = self._runtimes.latest

    def __deepcopy__(self, memo: object) -> Authorizer:
        # Some frameworks deep-copy a router's middleware, and connections cannot be copied.
        return self

    def acting_as(self, user: User) -> Actor:
        """The management calls under that user's authority."""
        return Actor(self.model, self._runtimes, as_principal(user))

    async def _check_in_full(self, user: User, action: str, obj: Object) -> bool:
        started, principal = clock.now(), as_principal(user)
        runtime = await self._runtimes.opened()
        entity, name = runtime.canonical(obj)
        self.model.qualify(entity, action)
        if name is None:
            return False
        if name != obj or not isinstance(user, str | Principal):
            # The cache knows them by these spellings. Not `self.check`, which telemetry may have wrapped.
            return await WarmChecks.check(self, principal, action, name)
        return (await runtime.view(principal, (name,), started=started)).allows(action, name)

    async def check_many(self, user: User, checks: Iterable[tuple[str, Object]]) -> list[bool]:
        """`check` for each `(action, obj)`, in order and in at most one round trip."""
        started, principal, pairs = clock.now(), as_principal(user), batch_of(checks)
        runtime = await self._runtimes.opened()
        asked = []
        for pair in pairs:
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise InvalidInput(f"Each check is (action, obj), not {shown(pair)}.")
            entity, name = runtime.canonical(pair[1])
            self.model.qualify(entity, pair[0])
            asked.append((entity, pair[0], name))
        names = {name for _, _, name in asked if name}
        view = await runtime.view(principal, names, started=started)
        held = {name: view.roles_on(name) for name in names}
        return [
            bool(name and held[name] & view.roles.allowing(entity, action)) for entity, action, name in asked
        ]

    async def actions(self, user: User, obj: Object) -> set[str]:
        """The actions that the user may do on the object, built-in ones included."""
        return (await self.actions_many(user, [obj]))[0]

    async def actions_many(self, user: User, objects: Iterable[Object]) -> list[set[str]]:
        """`actions` for each object, in order and in at most one round trip."""
        started, principal, given = clock.now(), as_principal(user), batch_of(objects)
        runtime = await self._runtimes.opened()
        asked = [runtime.canonical(obj) for obj in given]
        view = await runtime.view(principal, {name for _, name in asked if name}, started=started)
        answers = []
        for entity, name in asked:
            held = view.roles_on(name) if name else set()
            candidates = (*self.model.actions_of(entity), *BUILT_IN)
            answers.append({action for action in candidates if held & view.roles.allowing(entity, action)})
        return answers

    async def path(self, obj: Object) -> list[str] | None:
        """The object and all above it, up to root. None if it has no row; a malformed id is an error."""
        started = clock.now()
        runtime = await self._runtimes.opened()
        name = runtime.well_formed(obj)
        path = (await runtime.view(None, (name,), started=started)).path(name)
        return path if path[0] == name else None

    async def objects(
        self, user: User, action: str, entity: str, *, after: Key | None = None, limit: int = 100
    ) -> Page[Key]:
        """The keys of the entity's objects on which the user may do the action, in key order."""
        limit = page_size(limit)
        runtime, tops = await self._granted(user, action, entity)
        start = None if after is None else runtime.key(entity, after)
        return page_of(await runtime.listings.keys(entity, tops, start, limit + 1), limit, lambda key: key)

    async def where(
        self, user: User, action: str, entity: str, *, alias: str | None = None, first_param: int = 1
    ) -> tuple[str, list[Any]]:
        """A predicate and its arguments, true for the rows on which the user may do the action.

        It holds the user's grants as they are now, so ask again for each query.
        """
        if type(first_param) is not int or not 1 <= first_param <= MAX_PARAMETER:
            raise InvalidInput(f"first_param is the number of the next free $n, not {shown(first_param)}.")
        if alias is not None:
            sql_name(alias, "an alias")
        runtime, tops = await self._granted(user, action, entity)
        return runtime.listings.where(entity, tops, alias, first_param)

    async def users(
        self, action: str, obj: Object, *, after: User | None = None, limit: int = 100
    ) -> Page[str]:
        """The users who may do the action, by their own grants or a stored group's, in code point order."""
        limit, start = page_size(limit), "" if after is None else user_id(after)
        runtime, path, roles = await self._deciding(action, obj)
        found = await runtime.read(lambda store: store.users_allowed(path, roles, start, limit + 1))
        return page_of(found, limit, lambda user: user)

    async def allowed_groups(self, action: str, obj: Object) -> list[Group | Everyone]:
        """`EVERYONE` and the groups whose members may do the action: the access that `users` cannot list."""
        runtime, path, roles = await self._deciding(action, obj)
        found = await runtime.read(lambda store: store.others_allowed(path, roles))
        return [subject for subject in map(subject_of, found) if not isinstance(subject, str)]

    async def install(self, *, prune: bool = False, adopt: bool = False) -> None:
        """Creates or upgrades our schema and triggers, and records the entity tree. Safe to repeat.

        `prune` drops the entities and fixed roles that this model lacks, with their grants. `adopt`
        keeps grants whose table was replaced, or whose role's name this model now fixes.
        """
        runtime = self._runtimes.current()
        await runtime.database.transact(
            lambda connection: installation.install(
                connection, self._sql, self.model, bool(prune), bool(adopt)
            ),
            timeout=INSTALL_SECONDS,
        )
        await runtime.verify()
        await runtime.sync()

    def install_script(self, *, prune: bool = False, adopt: bool = False) -> str:
        """The SQL that `install` runs, for a migration tool to run in one transaction."""
        return installation.script(self._sql, self.model, bool(prune), bool(adopt))

    async def uninstall(self) -> None:
        """Removes our triggers and schema, with every grant and the history."""
        database = self._runtimes.current().database
        await database.transact(lambda on: installation.uninstall(on, self._sql), timeout=INSTALL_SECONDS)
        await self.close()

    async def connect(self) -> None:
        """Checks the installation and starts caching now, rather than on first use."""
        await (await self._runtimes.opened()).take_lease(self.timeout)

    async def status(self) -> Status:
        """This worker's state. It asks the database, and does not raise when that fails."""
        runtime = self._runtimes.current()
        try:
            await (runtime.read(Store.moment) if runtime.opened else runtime.open())
            connected = True
        except HAuthError:
            connected = False
        if connected and not runtime.lease_settled:
            await runtime.take_lease(self.timeout / 4)
        return runtime.status(connected)

    async def diagnose(self) -> list[Finding]:
        """What is wrong with the installation or the data, errors first. It reads every entity's table."""
        database = self._runtimes.current().database
        return await diagnosis.diagnose(database, self._sql, self.model, self._settings.listen_dsn)

    async def close(self) -> None:
        """Gives up the lease and our own connections. Later use reconnects."""
        await self._runtimes.close()

    async def __aenter__(self) -> Self:
        # Connects on first use, so that `install()` can be that use.
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await self.close()

    def _outside_the_app(self, dsn: str | None, least_timeout: float) -> Authorizer | None:
        """A twin for the command line, on `dsn` or our own. None if it would need the app's pool."""
        own = self._settings
        database = dsn or own.database
        if not isinstance(database, str):
            return None
        listen_dsn = database if own.listen_dsn == own.database else own.listen_dsn
        timeout = max(own.timeout, least_timeout)
        twin = copy(self)
        twin._settings = replace(own, database=database, listen_dsn=listen_dsn, timeout=timeout, cache=None)
        twin._runtimes = Runtimes(twin._settings)
        twin.timeout, twin._latest = timeout, twin._runtimes.latest
        return twin

    async def _predicate(self, user: User, action: str, entity: str, column: Column, bind: Bind) -> str:
        runtime, tops = await self._granted(user, action, entity)
        return runtime.listings.predicate(entity, tops, column, bind)

    async def _granted(self, user: User, action: str, entity: str) -> tuple[Runtime, list[str]]:
        """The objects at and below which the user may do the action."""
        started, principal = clock.now(), as_principal(user)
        self.model.qualify(self.model.entity(entity).name, action)
        runtime = await self._runtimes.opened()
        view = await runtime.view(principal, (), Scope.ALL, started)
        return runtime, view.granted(view.roles.allowing(entity, action))

    async def _deciding(self, action: str, obj: Object) -> tuple[Runtime, list[str], frozenset[str]]:
        """The objects and roles of the grants that would allow the action."""
        runtime = await self._runtimes.opened()
        entity, name = runtime.canonical(obj)
        self.model.qualify(entity, action)
        view = await runtime.fresh_view(None, [name or ROOT], Scope.ON_PATHS)
        return runtime, view.path(name) if name else [], view.roles.allowing(entity, action)


def _require_range(name: str, value: object, least: float, most: float) -> None:
    if isinstance(value, bool) or not isinstance(value, int | float) or not least <= value <= most:
        raise ConfigurationError(f"{name} is a number from {least:g} to {most:g}, not {shown(value)}.")

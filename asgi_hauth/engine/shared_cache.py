"""A second level of parent lookups, shared between workers through any aiocache cache.

Nothing there is ever deleted. Each entry says how old a snapshot it was read from, and each worker
knows which transactions have changed the tree. An entry older than a change to its path is a miss.
"""

import asyncio
import hmac
import json
import logging
from collections.abc import Awaitable, Callable, Collection
from itertools import pairwise
from typing import Any, TypeVar

from ..core import clock
from ..core.facts import Facts, path_of, row_facts
from ..core.objects import entity_of
from ..model import ROOT, Entity, Model
from ..postgres.schema.installation import Installation
from .local_cache import EVERYTHING, Invalidation

logger = logging.getLogger("asgi_hauth.cache")

T = TypeVar("T")

TTL_SECONDS = 3600
PATIENCE_SECONDS = 0.1
REST_SECONDS = 1.0  # after a failure, so that a stalled cache does not slow every lookup
MAX_DEPTH = 64
MAX_CHANGES = 10_000


def _unchanged(value: T) -> T:
    """In place of the cache's own serializer, which might unpickle."""
    return value


def _reading(entity: Entity) -> str:
    return repr((entity.grants, entity.forbid, entity.private))


class SharedParents:
    """Reads and writes signed paths in the shared cache."""

    def __init__(self, cache: Any, timeout: float, model: Model) -> None:
        self._model = model
        self._cache = cache
        self._patience = min(PATIENCE_SECONDS, timeout / 4)
        self._key = b""
        self._listening = False
        self._all_changed_by = 0
        self._changed_by: dict[str, int] = {}  # object or entity, to its latest changing transaction
        self._resting_until = 0.0
        self._failing = False
        self.hits = 0

    def start(self, installation: Installation, last_change: int) -> None:
        # Workers whose models read the rows differently share nothing.
        tree = sorted(
            (name, table.oid, table.entity.key, list(table.entity.parent.items()), _reading(table.entity))
            for name, table in installation.tables.items()
        )
        self._key = json.dumps([installation.secret, tree]).encode()
        # Not below what we have heard since `last_change` was read.
        self._all_changed_by = max(self._all_changed_by, last_change)
        self._listening = True

    def invalidate(self, invalidation: Invalidation) -> None:
        if invalidation == EVERYTHING:
            self._listening, self._all_changed_by = False, 0
            self._changed_by.clear()
        elif invalidation.transaction:
            name = invalidation.name
            self._changed_by[name] = max(invalidation.transaction, self._changed_by.get(name, 0))
            if len(self._changed_by) > MAX_CHANGES:
                self._all_changed_by = max(self._all_changed_by, *self._changed_by.values())
                self._changed_by.clear()

    async def read(self, objects: Collection[str]) -> Facts:
        """The parents and the rows' facts along the whole path of each object that has a usable entry."""
        keys = [self._name(obj) for obj in objects]
        values = await self._attempt(lambda: self._cache.multi_get(keys, loads_fn=_unchanged))
        facts = Facts()
        for obj, value in zip(objects, values or (), strict=False):
            if entry := self._usable_entry(obj, value):
                path, rows = entry
                said = {node: row_facts(self._model, entity_of(node), text) for node, text in rows.items()}
                facts.overlay(Facts(dict(pairwise(path)), rows=said))
                self.hits += 1
        return facts

    def entries(self, objects: Collection[str], facts: Facts) -> list[tuple[str, str]]:
        entries = []
        for obj in objects:
            path = path_of(facts.parents, obj)
            # Whole paths only: not one cut short by a missing row or a loop.
            if 1 < len(path) <= MAX_DEPTH and facts.parents[path[-2]] == ROOT:
                rows = {node: facts.rows[node].text for node in path if node in facts.rows}
                body = json.dumps([facts.xmin, path, rows])
                entries.append((self._name(obj), f"{self._sign(body)} {body}"))
        return entries

    async def write(self, entries: list[tuple[str, str]]) -> None:
        await self._attempt(lambda: self._cache.multi_set(entries, ttl=TTL_SECONDS, dumps_fn=_unchanged))

    def _usable_entry(self, obj: str, value: object) -> tuple[list[str], dict[str, str]] | None:
        if isinstance(value, bytes):
            value = value.decode("latin-1")
        if not (self._listening and isinstance(value, str) and value.isascii()):
            return None
        signature, _, body = value.partition(" ")
        if not hmac.compare_digest(signature, self._sign(body)):
            return None
        xmin, path, rows = json.loads(body)
        changes = [self._changed_by.get(name, 0) for node in path for name in (node, entity_of(node))]
        return (path, rows) if path[0] == obj and xmin > max(self._all_changed_by, *changes) else None

    def _sign(self, text: str) -> str:
        return hmac.digest(self._key, text.encode(), "sha256")[:16].hex()

    def _name(self, obj: str) -> str:
        return f"hauth1:{self._sign(obj)}"

    async def _attempt(self, call: Callable[[], Awaitable[T]]) -> T | None:
        if clock.now() < self._resting_until:
            return None
        try:
            async with asyncio.timeout(self._patience):
                result = await call()
        except Exception as error:  # any backend, so any error
            self._resting_until = clock.now() + REST_SECONDS
            if not self._failing:
                logger.warning("The shared cache failed (%r); asking the database instead.", error)
            self._failing = True
            return None
        if self._failing:
            logger.info("The shared cache is back.")
        self._failing = False
        return result

"""Which owners have few rows, so that their lists can share one prepared plan.

That plan fetches and sorts all that a user owns, which for a first page is ruinous if they own much.
What we learn here changes how a query is planned, and never its rows, so it may be out of date.
"""

import contextlib

from ..core.clock import now
from ..errors import HAuthError
from ..postgres.drivers.asyncpg import Database
from ..postgres.row_filter import Ownership
from .bounded import BoundedMap

REMEMBER_SECONDS = 600.0
_MOST_REMEMBERED = 50_000
_MOST_ASKING = 2


class OwnerSizes:
    """Counts in the background, so that no list waits for it. Without a database, it never learns."""

    def __init__(self, database: Database | None) -> None:
        self._database = database
        self._few_until: BoundedMap[Ownership, tuple[bool, float]] = BoundedMap(_MOST_REMEMBERED)
        self._asking: set[Ownership] = set()

    def owns_few(self, ownership: Ownership) -> bool:
        """False until we know."""
        few, until = self._few_until.get(ownership) or (False, 0.0)
        may_ask = len(self._asking) < _MOST_ASKING and ownership not in self._asking
        if self._database and until <= now() and may_ask:
            self._asking.add(ownership)
            self._database.spawn(self._count(self._database, ownership))
        return few

    async def _count(self, database: Database, ownership: Ownership) -> None:
        few = False
        try:
            with contextlib.suppress(HAuthError):
                few = not await database.fetch(ownership.select_excess(), list(ownership.ids))
        finally:
            self._asking.remove(ownership)
        self._few_until.discard(ownership)
        self._few_until.add(ownership, (few, now() + REMEMBER_SECONDS))

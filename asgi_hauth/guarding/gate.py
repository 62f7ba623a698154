"""What one middleware knows about its app, worked out before the first request."""

from __future__ import annotations

import asyncio
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ..errors import Denied, Unavailable, shown
from ..model import ROOT
from ..subjects import User
from .endpoints import Reader
from .identity import Identify
from .plans import Demand
from .policy import Policy
from .refusals import Answers

if TYPE_CHECKING:
    from ..authorizer import Authorizer


@dataclass(slots=True)
class Gate:
    authorizer: Authorizer
    identify: Identify
    answers: Answers
    policy: Policy
    reader: Reader

    async def require(self, user: User, demand: Demand) -> None:
        """Returns if the user satisfies the demand, and raises otherwise."""
        if len(demand.checks) < 2 and not demand.nestings:
            await self._run(user, demand)
            return
        # Each call has the authorizer's timeout to itself, and the request must not wait for their sum.
        deadline = asyncio.timeout(self.authorizer.timeout)
        try:
            async with deadline:
                await self._run(user, demand)
        except TimeoutError:
            if not deadline.expired():
                raise
            raise Unavailable(f"The checks took over {self.authorizer.timeout} seconds.") from None

    async def _run(self, user: User, demand: Demand) -> None:
        authorizer = self.authorizer
        for action, obj in demand.checks:
            if not await authorizer.check(user, action, obj):
                raise lacking(action, obj)
        for outer, inner in demand.nestings:
            above, below = await authorizer.path(outer), await authorizer.path(inner)
            if above is None or below is None:
                is_true = all([await authorizer.check(user, action, ROOT) for action in demand.root_actions])
            else:
                is_true = above[0] in below
            if not is_true:
                raise Denied(f"the path is not true: {shown(inner)} does not lie under {shown(outer)}")


def lacking(action: str, obj: object) -> Denied:
    return Denied(f"no grant gives {shown(action)} on {shown(obj)}")

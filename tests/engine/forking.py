"""Run as a program: a pre-fork server in miniature, whose authorizer was used before the fork."""

import asyncio
import os
import sys

from asgi_hauth import Authorizer

from ..company import MODEL
from .waiting import KEEPER, RECEIVES, warm


async def child(authorizer):
    await warm(authorizer)
    # Waits out the parent's lease, since the parent's loop stands still.
    await authorizer.revoke(*KEEPER)
    assert not await authorizer.check(*RECEIVES)
    await authorizer.close()


async def parent(authorizer):
    assert not await authorizer.check(*RECEIVES)
    await authorizer.grant(*KEEPER)
    await warm(authorizer)
    await authorizer.close()


def main(dsn):
    authorizer = Authorizer(MODEL, dsn, timeout=10, lease=0.5)
    loop = asyncio.new_event_loop()
    loop.run_until_complete(warm(authorizer))
    if (pid := os.fork()) == 0:
        asyncio.run(child(authorizer))
        sys.exit()  # not os._exit: real workers run their finalizers
    assert os.waitpid(pid, 0)[1] == 0
    loop.run_until_complete(parent(authorizer))


if __name__ == "__main__":
    main(input())

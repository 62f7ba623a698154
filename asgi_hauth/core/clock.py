"""The clock that leases and expiries are timed by."""

import time
from collections.abc import Callable
from functools import partial

# CLOCK_MONOTONIC stands still while a machine is suspended, which would stretch a lease.
now: Callable[[], float] = (
    partial(time.clock_gettime, time.CLOCK_BOOTTIME) if hasattr(time, "CLOCK_BOOTTIME") else time.monotonic
)

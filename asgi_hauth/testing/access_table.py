"""Tests an application's access rules against a table of users by requests."""

import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import AsyncExitStack
from typing import TypeVar

from starlette.types import ASGIApp

from ..errors import InvalidInput, shown
from .client import ask, running, scope_for

_User = TypeVar("_User")


async def assert_access(
    app: ASGIApp,
    users: Sequence[_User | None],
    expected: Mapping[str, Sequence[int]],
    *,
    sign_in: Callable[[_User], Mapping[str, str]],
    bodies: Mapping[str, object] | None = None,
    lifespan: bool = True,
) -> None:
    """Makes each request as each user, and raises AssertionError with a table of the differences.

    `expected` maps requests such as "GET /warehouses/1" to one status per user; an accepted
    "WEBSOCKET /feed" counts as 101. `sign_in` gives a user's headers, and the user None sends none.
    `bodies` maps requests to JSON. Handlers really run. Pass `lifespan=False` if the app is started.
    """
    __tracebackhide__ = True
    bodies = bodies or {}
    _validate(users, expected, bodies)
    got: dict[str, list[int]] = {}
    notes = []
    async with AsyncExitStack() as stack:
        state = await stack.enter_async_context(running(app)) if lifespan else {}
        for request in expected:
            body = json.dumps(bodies[request]).encode() if request in bodies else b""
            for user in users:
                scope = scope_for(request, {} if user is None else sign_in(user), body, state)
                status, error = await ask(app, scope, body)
                got.setdefault(request, []).append(status)
                if error:
                    notes.append(f"{request} as {_name(user)} raised {error!r}")
    if any(list(expected[request]) != got[request] for request in expected):
        raise AssertionError("\n".join([_report(users, expected, got), *notes]))


def _validate(
    users: Sequence[object], expected: Mapping[str, Sequence[int]], bodies: Mapping[str, object]
) -> None:
    if isinstance(users, str) or not users or not expected:
        raise InvalidInput(
            "Give a list of users and at least one request: an empty table would prove nothing."
        )
    for request, statuses in expected.items():
        method, _, target = request.partition(" ")
        if not (method.isupper() and target.startswith("/")):
            raise InvalidInput(
                f'A request is a method and a path, as in "GET /health", not {shown(request)}.'
            )
        if not isinstance(statuses, list | tuple) or len(statuses) != len(users):
            raise InvalidInput(f"{request} needs a list of {len(users)} statuses, not {shown(statuses)}.")
    for request in bodies.keys() - expected.keys():
        raise InvalidInput(f"bodies has {shown(request)}, which is not among the requests.")


def _report(
    users: Sequence[object], expected: Mapping[str, Sequence[int]], got: Mapping[str, list[int]]
) -> str:
    rows = [["", *map(_name, users)]]
    wrong = 0
    for request, statuses in expected.items():
        pairs = list(zip(got[request], statuses, strict=True))
        if differences := sum(actual != wanted for actual, wanted in pairs):
            wrong += differences
            cells = [
                f"{actual}" if actual == wanted else f"{actual}, not {wanted}" for actual, wanted in pairs
            ]
            rows.append([request, *cells])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows
    ]
    return "\n".join([f"{wrong} of {len(users) * len(expected)} answers differ:", *lines])


def _name(user: object) -> str:
    return "(no user)" if user is None else str(user)

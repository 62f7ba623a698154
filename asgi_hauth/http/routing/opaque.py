"""Apps whose routes cannot be read. Only rules let requests in to them."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from starlette.types import Scope

from ..guards.endpoints import ANYTHING, Endpoint, Found, Reader, Trail
from ..guards.spellings import below_root
from .hidden import hidden_behind
from .layers import name_of
from .wrappers import app_layers


class OpaqueReader(Reader):
    def __init__(self, app: Any, problem: str | None = None) -> None:
        self.app = app
        layers = app_layers(app)
        self._endpoint = Endpoint(name_of(app), ANYTHING, None, layers=layers, opaque=True, problem=problem)
        self._endpoint.hidden = hidden_behind(app)
        # With no routes to list, a missing rule is no more than a closed door.
        self._endpoint.optional = problem is None

    def endpoints(self) -> Iterable[Endpoint]:
        return [self._endpoint]

    def find(self, scope: Scope, trail: Trail) -> Found:
        return self._endpoint, {}, below_root(scope)

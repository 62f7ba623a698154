"""What the settings and the URLconf say about guarding a project."""

import threading
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Final, Self

from django.conf import settings
from django.middleware.cache import UpdateCacheMiddleware
from django.urls import get_resolver
from django.utils.module_loading import import_string

from ..authorizer import Authorizer
from ..errors import ConfigurationError
from ..http.enforcer import Enforcer
from ..http.frameworks.django import DjangoAdapter
from ..http.guards.endpoints import Endpoint, Unclaimed
from ..http.guards.policy import Policy
from ..http.guards.rules import parse_rules
from ..http.routing.adapter import Survey
from ..http.routing.ledger import Ledger
from ..http.startup import survey

_SETTINGS: Final = "HAUTH_AUTHORIZER", "HAUTH_RULES", "HAUTH_IDENTIFY", "HAUTH_ON_DENIED"


class Project:
    """The guards of the project's views. Every handler and thread of the process shares them."""

    _latest: ClassVar[Any] = None

    def __init__(self) -> None:
        self._sources = _sources()
        authorizer = _setting("HAUTH_AUTHORIZER")
        if not isinstance(authorizer, Authorizer):
            raise ConfigurationError(
                'The setting HAUTH_AUTHORIZER names your Authorizer, as in "shop.access.authz". '
                f"It gives {type(authorizer)}."
            )
        self.authorizer = authorizer
        self.identify, self.on_denied = _hook("HAUTH_IDENTIFY"), _hook("HAUTH_ON_DENIED")
        self.policy = Policy(authorizer.model, parse_rules(_setting("HAUTH_RULES")))
        self.adapter = DjangoAdapter(get_resolver())
        self._ledger = Ledger(self.adapter, self.adapter.app)
        self._reading = threading.Lock()
        self.policy.unclaimed_behind = self._unclaimed_behind

    @classmethod
    def current(cls) -> Self:
        """Read anew once a test has overridden a setting."""
        project: Self | None = cls._latest
        if project is None or project._sources != _sources():
            project = cls._latest = cls()
        return project

    def survey(self) -> Survey:
        """Only for a project that serves no requests, since it reads every view again."""
        return survey(self.adapter, self.policy, self._ledger)

    def asks_no_more_than(self, other: Enforcer) -> bool:
        """Whether that middleware, reading the same annotations, leaves nothing for ours to decide."""
        ours, theirs = ([(r.key, r.annotations) for r in each.rules] for each in (self.policy, other.policy))
        return other.authorizer is self.authorizer and ours in ([], theirs)

    def _unclaimed_behind(self, endpoint: Endpoint) -> Sequence[Unclaimed]:
        # A ledger is empty while another thread fills it.
        with self._reading:
            return self._ledger.behind(endpoint)


def listed_middleware(kind: type) -> list[type]:
    """The classes in MIDDLEWARE that are of this kind."""
    listed = map(import_string, settings.MIDDLEWARE)
    return [each for each in listed if isinstance(each, type) and issubclass(each, kind)]


def require_safe_order(middleware: type) -> None:
    """Refuses later middleware that could change a request after our check, or cache its page unmarked."""
    is_after = False
    for path in settings.MIDDLEWARE:
        listed = import_string(path)
        if listed is middleware:
            is_after = True
        elif is_after and hasattr(listed, "process_view"):
            raise ConfigurationError(
                f"{path} has a process_view, which could change a request after it has been checked. "
                "In MIDDLEWARE, list asgi_hauth.django.Middleware after it."
            )
        elif is_after and isinstance(listed, type) and issubclass(listed, UpdateCacheMiddleware):
            raise ConfigurationError(
                f"{path} would store guarded pages, which the cache then serves to anyone. "
                "In MIDDLEWARE, list asgi_hauth.django.Middleware after it."
            )


def _sources() -> list[object]:
    return [get_resolver(), *(getattr(settings, name, None) for name in _SETTINGS)]


def _setting(name: str) -> Any:
    """The value itself, or what its dotted path names."""
    value = getattr(settings, name, None)
    try:
        return import_string(value) if isinstance(value, str) else value
    except ImportError as error:
        raise ConfigurationError(f"The setting {name} is a dotted path that fails: {error}") from error


def _hook(name: str) -> Callable[..., Any] | None:
    hook: Callable[..., Any] | None = _setting(name)
    if not (hook is None or callable(hook)):
        raise ConfigurationError(f"The setting {name} names a function of the request, not {type(hook)}.")
    return hook

"""Learns, ahead of a view, whom that view will take for the user.

REST framework and django-ninja authenticate inside the view, behind decorators that may answer first.
So we run that step early, and hooks in their classes hand its outcome to the view.
"""

import functools
import inspect
import sys
from collections.abc import Callable
from typing import Any, Final, NamedTuple

from asgiref.sync import async_to_sync, sync_to_async
from starlette.exceptions import HTTPException

from ..errors import ConfigurationError, Denied
from ..http.frameworks.django.ninja import operation_for
from ..http.frameworks.django.rest_framework import is_api_view

_ATTRIBUTE: Final = "_hauth_authentication"


class TurnedDown(Denied):
    """The view's own authentication has turned the request down, with this response."""

    def __init__(self, response: Any) -> None:
        super().__init__(f"the view's authentication answered {response.status_code}")
        self.response = response


class _Credentials(NamedTuple):
    """What authentication has left on a request. HAUTH_IDENTIFY may find the user in either."""

    user: object
    auth: object


class Authentication:
    """One request's. `on_change` is called if an API view goes on as somebody else after all."""

    def __init__(self, request: Any, on_change: Callable[[], None]) -> None:
        self._request, self._on_change = request, on_change
        self._checked: _Credentials | None = None
        self.challenge: str | None = None
        # REST framework's Request, and the class of the view that has yet to take it over.
        self._api_request: Any = None
        self._promised_to: type | None = None
        self.passed_operation: object = None
        _install_hooks()
        setattr(request, _ATTRIBUTE, self)

    def identify(self, custom: Callable[[Any], object] | None) -> object:
        """The user's id. `custom` gets the request as the view will, already authenticated."""
        request = self._request
        view = request.resolver_match.func
        cls, operation = getattr(view, "cls", None), operation_for(view, request.method)
        if self._api_request is not None or (isinstance(cls, type) and is_api_view(cls)):
            request = self._authenticated_api_request()
            account = request.user
        elif operation and operation.auth_callbacks:
            self._run_checks(operation)
            account = request.auth
        elif hasattr(request, "user") or custom:
            account = getattr(request, "user", None)
        else:
            raise ConfigurationError(
                "The request has no user. Add AuthenticationMiddleware to MIDDLEWARE, or set HAUTH_IDENTIFY."
            )
        self._checked = _Credentials(account, getattr(request, "auth", None))
        return custom(request) if custom else _id_of(account)

    def api_request_for(self, view: Any, fresh: Any) -> Any:
        """The Request that has been authenticated, unless the view would have made another kind."""
        early, is_promised = self._api_request, type(view) is self._promised_to
        self._promised_to = None
        if is_promised and _recipe(early) == _recipe(fresh):
            early.parser_context = {**fresh.parser_context, "request": early}
        else:
            self._api_request = fresh
        return self._api_request

    def confirm(self, api_request: Any) -> None:
        self._api_request = api_request
        if self._checked and self._checked != _Credentials(api_request.user, api_request.auth):
            self._checked = None
            self._on_change()

    def _authenticated_api_request(self) -> Any:
        if self._api_request is None:
            view = self._api_view()
            self._api_request = view.initialize_request(self._request, *view.args, **view.kwargs)
            self._promised_to, view.request = type(view), self._api_request
            self.challenge = view.get_authenticate_header(self._api_request)
        exceptions = sys.modules["rest_framework.exceptions"]
        try:
            self._api_request.user  # noqa: B018
        except exceptions.APIException as error:
            # Not the view's own answer, which as a browsable page would show its forms and their choices.
            status, headers = error.status_code, {}
            if isinstance(error, exceptions.AuthenticationFailed | exceptions.NotAuthenticated):
                status = 401 if self.challenge else 403
                headers = {"WWW-Authenticate": self.challenge} if self.challenge else {}
            raise HTTPException(status, error.detail, headers) from None
        return self._api_request

    def _api_view(self) -> Any:
        """As `as_view` would set it up."""
        resolved = self._request.resolver_match
        view = resolved.func.cls(**resolved.func.initkwargs)
        if actions := getattr(resolved.func, "actions", None):
            view.action_map = {"head": actions["get"], **actions} if "get" in actions else actions
        view.setup(self._request, *resolved.args, **resolved.kwargs)
        return view

    def _run_checks(self, operation: Any) -> None:
        if self.passed_operation is not operation:
            run = operation._run_checks
            response = (async_to_sync(run) if inspect.iscoroutinefunction(run) else run)(self._request)
            if response is not None:
                raise TurnedDown(response)


def _id_of(account: Any) -> object:
    signed_in = getattr(account, "is_authenticated", None)
    if account is None or signed_in is False:
        return None
    if signed_in is not True or getattr(account, "pk", None) is None:
        # Not even a string will do: django-ninja's `auth=` often returns the token itself.
        raise ConfigurationError(
            f"The request is authenticated as a {type(account).__name__}, which is no saved user of "
            "Django's. Set HAUTH_IDENTIFY to a function that takes the request and returns the user's id."
        )
    return account.pk


def _recipe(api_request: Any) -> list[type]:
    return [type(each) for each in (api_request, *api_request.authenticators, *api_request.parsers)]


def _authentication_of(request: object) -> Authentication | None:
    known = getattr(request, _ATTRIBUTE, None)
    return known if isinstance(known, Authentication) else None  # a test's Mock has every attribute


def _install_hooks() -> None:
    """They do nothing for a request that has not passed our middleware."""
    if api_view := getattr(sys.modules.get("rest_framework.views"), "APIView", None):
        _hook_api_view(api_view)
    if hasattr(operations := sys.modules.get("ninja.operation"), "AsyncOperation"):
        _hook_operations(operations)


@functools.cache
def _hook_api_view(cls: Any) -> None:
    make_request, begin = cls.initialize_request, cls.initial

    @functools.wraps(make_request)
    def initialize_request(view: Any, request: Any, /, *args: object, **kwargs: object) -> Any:
        fresh, known = make_request(view, request, *args, **kwargs), _authentication_of(request)
        if known is None:
            return fresh
        # On the instance too, since a subclass may change the user after the `initial` that it inherits.
        view.initial = _confirming(view.initial, known)
        return known.api_request_for(view, fresh)

    # For a subclass that makes its Request without the hook above.
    @functools.wraps(begin)
    def initial(view: Any, request: Any, /, *args: object, **kwargs: object) -> None:
        begin(view, request, *args, **kwargs)
        if known := _authentication_of(request):
            known.confirm(request)

    cls.initialize_request, cls.initial = initialize_request, initial


def _confirming(begin: Callable[..., Any], known: Authentication) -> Callable[..., object]:
    def initial(request: Any, /, *args: object, **kwargs: object) -> object:
        result = begin(request, *args, **kwargs)
        known.confirm(request)
        return result

    async def initial_async(request: Any, /, *args: object, **kwargs: object) -> object:
        result = await begin(request, *args, **kwargs)
        await sync_to_async(known.confirm)(request)
        return result

    return initial_async if inspect.iscoroutinefunction(begin) else initial


@functools.cache
def _hook_operations(module: Any) -> None:
    check, check_async = module.Operation._run_checks, module.AsyncOperation._run_checks

    def has_passed(operation: object, request: object) -> bool:
        known = _authentication_of(request)
        return known is not None and known.passed_operation is operation

    def noted(operation: object, request: object, response: object) -> object:
        if response is None and (known := _authentication_of(request)):
            known.passed_operation = operation
        return response

    @functools.wraps(check)
    def once(operation: object, request: object) -> object:
        return (
            None if has_passed(operation, request) else noted(operation, request, check(operation, request))
        )

    @functools.wraps(check_async)
    async def once_async(operation: object, request: object) -> object:
        if has_passed(operation, request):
            return None
        return noted(operation, request, await check_async(operation, request))

    module.Operation._run_checks, module.AsyncOperation._run_checks = once, once_async

"""The ASGI middleware, and the two calls that a handler behind it can make."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, NoReturn

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

from .core.objects import Object
from .core.subjects import User
from .errors import ConfigurationError, Denied, Unavailable, shown
from .http.enforcer import Gate, lacking
from .http.guards.endpoints import Found
from .http.guards.policy import Finding, Policy
from .http.guards.rules import Rule, Rules, parse_rules
from .http.identity import Identify
from .http.lifespan import Lifespan
from .http.placement import Site, litestar_around, locate
from .http.refusals import Answers, OnDenied, logger, refusal_in, unreadable
from .http.request import VISIT, Visit, scope_of, visit_in
from .http.routing.opaque import OpaqueReader
from .http.routing.search import framework_module, hear_hidden_errors
from .http.routing.wrappers import Gatekeeper
from .http.streams import Watch

if TYPE_CHECKING:
    from .authorizer import Authorizer


async def _too_late(*message: object) -> NoReturn:
    raise RuntimeError("The app used receive or send after its request had ended.")


_FINISHED: tuple[Scope, Receive, Send] = {"type": "http", "path": ""}, _too_late, _too_late


class HAuthMiddleware(Gatekeeper):
    """Lets a request reach its handler only if an annotation or a rule allows it.

    `identify(connection)` returns the user or None; by default it reads `scope["user"]`.
    `rules` maps paths to annotations. `challenge` turns the 403 for no user into a 401.
    `on_denied(connection, error)` returns the response to send in place of the 403.
    """

    app: ASGIApp

    def __init__(
        self,
        app: ASGIApp,
        authorizer: Authorizer,
        *,
        identify: Identify | None = None,
        rules: Rules | None = None,
        challenge: str | None = None,
        on_denied: OnDenied | None = None,
    ) -> None:
        # Nothing is validated yet: under `add_middleware` this runs inside the lifespan call,
        # where servers take an exception to mean "no lifespan" and start regardless.
        self.app = app
        self._authorizer = authorizer
        self._identify = identify
        self._rules = rules
        self._challenge = challenge
        self._on_denied = on_denied
        self._gate: Gate | None = None
        if litestar := litestar_around(app):
            framework_module("litestar").join_lifespan(litestar, lambda: self._start({}), authorizer.close)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" and scope["type"] != "websocket":
            await self._other_protocol(scope, receive, send)
            return
        gate = self._gate or self._prepare(scope)
        visit = Visit(gate, scope, receive, send)
        # A scope that comes round again is a new request, and gets a new decision.
        if VISIT in scope and scope[VISIT].gate is not gate:
            visit.outer = scope[VISIT]
        scope[VISIT] = visit
        try:
            try:
                found = gate.reader.find(scope, visit.trail)
            except Exception as error:
                raise unreadable(error) from error
            app = self.app
            if found is None or scope.get("method") == "OPTIONS":
                app, found = self._without_handler(visit, found)
            if found:
                await visit.admit(found, scope)
            if visit.demand and visit.demand.watched and (user := await visit.user(scope)) is not None:
                await Watch(visit, user, receive).run(app, scope)
            else:
                await app(scope, receive, visit.async_send if found and found[0].opaque else visit.send)
        except Exception as error:
            refusal = refusal_in(error)
            if refusal is None or not await visit.refuse(refusal):
                raise
        finally:
            # The scope holds the visit, and the server's `receive` and `send` hold the scope. Left in
            # place, that cycle would hand every request to the garbage collector.
            visit.scope, visit.receive, visit.server_send = _FINISHED

    def _without_handler(self, visit: Visit, found: Found | None) -> tuple[ASGIApp, Found | None]:
        """Where to send a preflight or a request with no route, and what must let it in first."""
        scope, site = visit.scope, self._site
        if _is_preflight(scope):
            if site.cors:
                return site.cors.preflight_response(Headers(scope=scope)), None
            if found and site.reader.has_checkpoint:
                visit.undecided = True
                return site.bypass or self.app, None
        if found is None and self._unrouted:
            reader, policy = self._unrouted
            if policy.has_rule(unrouted := reader.find(scope, []), scope):
                return self.app, unrouted
        return (self.app, found) if found else (site.bypass or self.app, None)

    async def _other_protocol(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "lifespan":
            raise ConfigurationError(f"HAuthMiddleware cannot guard a {shown(scope['type'])} connection.")
        await Lifespan(lambda: self._start(scope), self._authorizer.close, receive, send).run(self.app, scope)

    async def _start(self, scope: Scope) -> None:
        gate = self._gate or self._prepare(scope)
        findings = _findings(gate.policy, self._site)
        gate.policy.verify(findings)
        for rule in _idle_rules(gate.policy, findings):
            if not rule.is_public:
                logger.warning("The rule %r is the first match for no route. Is it misspelt?", rule.key)
        try:
            await self._authorizer.connect()
        except Unavailable as error:
            logger.warning(
                "Starting without the database; guarded routes answer 503 until it is back. %s", error
            )

    def _prepare(self, scope: Scope) -> Gate:
        self._validate()
        policy = self._policy
        site = self._site = locate(self.app, scope)
        site.reader.attach(policy)
        hear_hidden_errors()
        self._gate = Gate(
            self._authorizer, self._identify, Answers(self._challenge, self._on_denied), policy, site.reader
        )
        return self._gate

    @cached_property
    def _policy(self) -> Policy:
        return Policy(self._authorizer.model, parse_rules(self._rules))

    @cached_property
    def _unrouted(self) -> tuple[OpaqueReader, Policy] | None:
        """Middleware can serve paths that no route has. A rule that fits no route must be meant for those."""
        policy = self._policy
        if self._site.bypass is None and policy.rules:
            policy = Policy(policy.model, _idle_rules(policy, _findings(policy, self._site)))
        if self._site.bypass is None and all(rule.is_public for rule in policy.rules):
            return None
        return OpaqueReader(None), policy

    def _validate(self) -> None:
        for name, hook in (("identify", self._identify), ("on_denied", self._on_denied)):
            if not (hook is None or callable(hook)):
                raise ConfigurationError(
                    f"{name} is a function that takes the connection, not {shown(hook)}."
                )
        challenge = self._challenge
        if challenge is not None and not (
            isinstance(challenge, str)
            and challenge.strip()
            and challenge.isascii()
            and challenge.isprintable()
        ):
            raise ConfigurationError(f'challenge is a header value such as "Bearer", not {shown(challenge)}.')

    def _survey(self) -> list[Finding]:
        site = self._site if self._gate else locate(self.app, {})
        return _findings(self._policy, site)


async def user_of(connection: object) -> User | None:
    """The user of a request, a WebSocket or an ASGI scope. `identify` runs at most once per request."""
    scope = scope_of(connection)
    return await visit_in(scope).user(scope)


async def authorize(request: object, action: str, obj: Object) -> None:
    """Returns if the request's user holds the action on the object; otherwise ends the request with 403."""
    scope = scope_of(request)
    visit = visit_in(scope)
    try:
        user = await visit.user(scope)
        if user is None:
            raise visit.no_user(scope)
        if not await visit.gate.authorizer.check(user, action, obj):
            raise lacking(action, obj)
    except (Denied, Unavailable) as refusal:
        visit.escaped = refusal
        raise
    if visit.watched and visit.demand and not (visit.started or visit.accepted):
        visit.demand.checks.append((action, obj))


def _findings(policy: Policy, site: Site) -> list[Finding]:
    return [finding for endpoint in site.reader.endpoints() for finding in policy.findings(endpoint)]


def _idle_rules(policy: Policy, findings: list[Finding]) -> tuple[Rule, ...]:
    in_use = {finding.rule for finding in findings}
    return tuple(rule for rule in policy.rules if rule not in in_use)


def _is_preflight(scope: Scope) -> bool:
    if scope.get("method") != "OPTIONS":
        return False
    return {b"origin", b"access-control-request-method"} <= {name for name, _ in scope["headers"]}

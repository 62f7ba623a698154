"""Joins endpoints and rules: what a request must satisfy, and what is wrong with an app's routes."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from starlette.types import Scope

from ...errors import ConfigurationError, Denied
from ...model import Model
from .endpoints import ANYTHING, OTHER_METHOD, WEBSOCKET, Endpoint, Found, method_names, method_of
from .route_guard import UNGUARDED, Demand, Plan
from .rules import Match, Rule, RuleList
from .spellings import is_ambiguous
from .templates import Template


class Misconfigured(Denied):
    """The route's guards cannot work. Start-up would have failed, had it seen the route."""


class Finding(NamedTuple):
    """How some methods of an endpoint are guarded, under one rule or none."""

    endpoint: Endpoint
    methods: tuple[str, ...]
    rule: Rule | None
    plan: Plan
    problem: str | None


class _Ruled(NamedTuple):
    """The rules that could apply to one method of an endpoint."""

    template: Template
    rules: list[Rule]
    matcher: RuleList
    plans: dict[Rule | None, Plan]
    fixed: Plan | None
    """The plan, where it is the same whatever the path."""


class Policy:
    def __init__(self, model: Model, rules: tuple[Rule, ...]) -> None:
        self.model = model
        self.rules = rules
        self._named_methods = {WEBSOCKET, *(method for rule in rules for method in rule.methods or ())}

    def demand(self, found: Found, scope: Scope) -> Demand | None:
        """What the request must satisfy; None if it is public. Raises Denied if nothing lets it in."""
        endpoint, params, _ = found
        demand = None
        for plan, captured in self._plans(found, scope):
            if plan.problem == UNGUARDED and (endpoint.opaque or endpoint.partial or endpoint.optional):
                raise Denied("no rule matches")
            if plan.problem:
                raise (Denied if endpoint.optional else Misconfigured)(f"{endpoint.label()} {plan.problem}")
            if not plan.is_public:
                demand = demand or Demand()
                plan.add_to(demand, params, captured)
        return demand

    def has_rule(self, found: Found, scope: Scope) -> bool:
        """Whether a rule could speak for this request to an opaque endpoint."""
        matcher = self._ruled(found[0], method_of(scope)).matcher
        if not scope.get("method", "GET").isupper():
            return bool(self.rules)
        try:
            return any(any(matcher.readings(path)) for path in found[2] or [scope["path"]])
        except Denied:
            return True

    def findings(self, endpoint: Endpoint) -> Iterator[Finding]:
        methods = endpoint.methods or {*self._named_methods, OTHER_METHOD}
        if endpoint.methods is None and not endpoint.opaque:
            methods = methods - {WEBSOCKET}
        template = Template(endpoint.path)
        by_rule: dict[Rule | None, list[str]] = {}
        for method in sorted(methods):
            for rule in self._ruled(endpoint, method).rules:
                if rule.may_match(template, endpoint.opaque):
                    by_rule.setdefault(rule, []).append(method)
                    if rule.template.covers(template, any_kind=True):
                        break
            else:
                by_rule.setdefault(None, []).append(method)
        # An endpoint that takes any path or any method cannot be expected to have a rule for each.
        if endpoint.opaque or endpoint.partial:
            is_ruled = any(by_rule)
        else:
            is_ruled = endpoint.methods is None and len(by_rule.get(None, ())) < len(methods)
        for chosen in sorted(by_rule, key=lambda rule: self.rules.index(rule) if rule else len(self.rules)):
            plan = self._plan(endpoint, self._ruled(endpoint, by_rule[chosen][0]), chosen)
            if plan.problem == UNGUARDED and (is_ruled or endpoint.optional):
                continue
            problem = plan.problem
            if (
                chosen
                and len(set(endpoint.params)) < len(endpoint.params)
                and not chosen.template.covers(template)
            ):
                problem = f"repeats a parameter, so the rule {chosen.key!r} cannot be matched. Rename one."
            names = () if OTHER_METHOD in by_rule[chosen] else method_names(by_rule[chosen])
            yield Finding(endpoint, names, chosen, plan, problem)

    def verify(self, findings: Iterable[Finding]) -> None:
        """Raises with all that is wrong, and the rules that would close the gaps."""
        problems, lines = [], []
        for endpoint, methods, _, _, problem in findings:
            if problem:
                route = f"{' '.join(methods)} {endpoint.host}{endpoint.path}".lstrip()
                problems.append(f"  {route} ({endpoint.name}) {problem}")
            if problem == UNGUARDED:
                keys = [f"{method} {endpoint.path}" for method in methods] or [endpoint.path]
                lines += [f"  {json.dumps(key, ensure_ascii=False)}: authenticated," for key in keys]
        if lines:
            problems += [
                "Annotate each unguarded endpoint with @requires(entity, action), @authenticated or @public,",
                "or add these lines to rules={...}, each with the annotation that fits:",
                *dict.fromkeys(lines),
            ]
        if problems:
            raise ConfigurationError("\n".join(["These routes are not safely guarded:", *problems]))

    def _plans(self, found: Found, scope: Scope) -> list[tuple[Plan, tuple[str, ...]]]:
        endpoint, params, readings = found
        method = method_of(scope)
        ruled = self._ruled(endpoint, method)
        if endpoint.plan:
            return [(endpoint.plan, ())]
        if scope["type"] == "http" and not method.isupper():
            raise Denied("frameworks disagree on a method that is not in upper case")
        if ruled.fixed:
            return [(ruled.fixed, ())]

        if endpoint.opaque:
            prefix = Template(endpoint.path.removesuffix(ANYTHING)).fill(params)
            paths = [prefix + rest for rest in readings]
        else:
            paths = [ruled.template.fill(params, endpoint.rooted_tail)] if endpoint.exact else list(readings)
        if not paths or ((ruled.template.has_tail or not endpoint.exact) and any(map(is_ambiguous, paths))):
            raise Denied("the path can be read in more than one way")

        matches: list[Match | None] = []
        for path in paths:
            first, others = ruled.matcher.readings(path)
            matches += [first, *others]
        if not endpoint.exact and (by_pattern := ruled.matcher.first(ruled.template.fill(params))):
            # A partial endpoint also serves paths that the rule for its stem was never meant to open.
            matches = [by_pattern, *(matches if endpoint.partial else filter(None, matches))]
        if endpoint.opaque and endpoint.path == ANYTHING and scope["path"] not in paths:
            # The app may ignore `root_path`, and its rules then spell the prefix out.
            first, others = ruled.matcher.readings(scope["path"])
            matches += [match for match in (first, *others) if match and _starts_with_text(match[0])]
        return [
            (self._plan(endpoint, ruled, match and match[0]), match[1] if match else ()) for match in matches
        ]

    def _ruled(self, endpoint: Endpoint, method: str) -> _Ruled:
        key = method if method in self._named_methods else OTHER_METHOD
        ruled: _Ruled | None = endpoint.ruled.get(key)
        if ruled is None:
            ruled = endpoint.ruled[key] = self._select_rules(endpoint, key)
        return ruled

    def _select_rules(self, endpoint: Endpoint, method: str) -> _Ruled:
        template = Template(endpoint.path)
        near = [
            rule for rule in self.rules if not endpoint.exact or rule.may_match(template, endpoint.opaque)
        ]
        rules = []
        for rule in near:
            if rule.takes(method):
                rules.append(rule)
                if endpoint.exact and rule.template.covers(template):
                    rules = [each for each in rules if not _yields_top(each, rule, template, endpoint.opaque)]
                    break
        ruled = _Ruled(
            Template(endpoint.stem) if endpoint.partial else template, rules, RuleList(rules), {}, None
        )
        if not rules or (endpoint.exact and rules[0].template.covers(template)):
            plan = self._plan(endpoint, ruled, rules[0] if rules else None)
            if not plan.reads_rule:
                ruled = ruled._replace(fixed=plan)
                if self._same_for_every_method(endpoint, near, rules[:1]):
                    endpoint.plan = plan
        return ruled

    def _same_for_every_method(self, endpoint: Endpoint, near: list[Rule], first: list[Rule]) -> bool:
        methods = endpoint.methods or {*self._named_methods, OTHER_METHOD}
        return all([rule for rule in near if rule.takes(method)][:1] == first for method in methods)

    def _plan(self, endpoint: Endpoint, ruled: _Ruled, rule: Rule | None) -> Plan:
        if rule not in ruled.plans:
            ruled.plans[rule] = Plan(self.model, endpoint, rule)
        return ruled.plans[rule]


def _yields_top(rule: Rule, covering: Rule, route: Template, opaque: bool) -> bool:
    """Whether the rule bears on the route only as the top of its tail, and that has a rule of its own."""
    return not rule.template.may_overlap(route, opaque) and covering.names_top_of(rule)


def _starts_with_text(rule: Rule) -> bool:
    return not rule.template.segments[1].names

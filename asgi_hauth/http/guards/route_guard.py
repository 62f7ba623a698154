"""Turns the annotations on an endpoint, and a rule, into the checks that each request must pass."""

import enum
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations, product
from typing import Any, Final, NamedTuple, TypeAlias
from uuid import UUID

from ...annotations import Annotation, Mark, Requires, authenticated, public, while_allowed
from ...core.objects import Object
from ...errors import Denied, InvalidInput, shown
from ...model import ADMINISTER, ROOT, Model
from .endpoints import Converter, Endpoint, Unclaimed
from .rules import Rule
from .templates import Template, spelled

UNGUARDED: Final = "has no annotation and no rule."
# Sets a parameter that only the rule has apart from the route's own.
RULE_PARAM: Final = "rule:"

_RULE_CONVERTERS: Final[Mapping[str, tuple[Converter, ...]]] = {"int": (int,), "uuid": (UUID,)}


# An action, and the object to hold it on.
Check: TypeAlias = tuple[str, Object]


class _PathObject(NamedTuple):
    """An object that the path names. The root has no parameter."""

    entity: str
    param: str


@dataclass(slots=True)
class Requirements:
    """What one request must satisfy."""

    checks: list[Check] = field(default_factory=list)
    nestings: list[tuple[str, str]] = field(default_factory=list)
    """Each an outer and an inner object."""
    root_actions: list[str] = field(default_factory=list)
    """What takes the place of a nesting that names a missing row."""
    watched: bool = False
    needs_user: bool = False
    """Even where the checks would allow `ANYONE`."""


class _Unclear(Exception):
    """Continues the sentence that begins with the endpoint."""


class RouteGuard:
    """What guards one endpoint under one rule, or under none. With a `problem`, it lets nobody in."""

    def __init__(
        self, model: Model, endpoint: Endpoint, rule: Rule | None, unclaimed: Sequence[Unclaimed]
    ) -> None:
        self._model, self._endpoint, self._rule = model, endpoint, rule
        layers = (*endpoint.layers, rule.annotations if rule else ())
        present = dict.fromkeys(each for layer in layers for each in layer)
        required = [each for each in present if isinstance(each, Requires)]
        # Of `authenticated` and `public`, the nearest counts. `public` lifts nothing that is required.
        flags = [flag for layer in layers for flag in (authenticated, public) if flag in layer]
        self.annotations: list[Annotation] = [*required] if required else flags[:1]
        self.is_public = self.annotations == [public]
        self.watched = while_allowed in present
        self.is_bare = not (self.annotations or endpoint.problem)
        """Whether nothing speaks for the endpoint, which closes it."""
        self.problem = endpoint.problem
        if self.watched:
            self.annotations.append(while_allowed)
        if self.is_public and self.watched:
            self.problem = "is public, so while_allowed has no access to watch. Mark it @authenticated."

        self._converters = dict(endpoint.converters)
        self.rule_params = self._align(rule) if rule else {}
        self._entities: dict[str, list[str]] = {}
        self._checks: list[tuple[str, _PathObject]] = []
        self._nestings: list[tuple[_PathObject, _PathObject]] = []
        self._root_actions: list[str] = []
        try:
            self._resolve(required)
        except _Unclear as unclear:
            self.problem = self.problem or str(unclear)
        self.problem = self.problem or self._ignored(unclaimed) or (UNGUARDED if self.is_bare else None)

        # A `requires` implies a user only in a model that gives nothing to ANYONE.
        behind = [each for each, _ in endpoint.hidden] + [mark.annotation for mark, _ in unclaimed]
        self._needs_user = flags[:1] == [authenticated] or authenticated in behind
        says_more = bool(required) and self._needs_user and model.access.admits_anyone
        if says_more:
            self.annotations.append(authenticated)

        self.checked = {obj.param for _, obj in self._checks if obj.param}
        self.checked |= {param for pair in self._nestings for _, param in pair}
        self.reads_rule = any(param.startswith(RULE_PARAM) for param in self.checked)
        self.is_public = self.is_public and not self.problem
        self._single: tuple[str, str, str, tuple[Converter, ...]] | None = None
        needs_more = any([self.problem, self._nestings, self.watched, endpoint.convert_all, says_more])
        if len(self._checks) == 1 and self.checked and not needs_more:
            [(action, obj)] = self._checks
            self._single = action, f"{obj.entity}:", obj.param, self._converters.get(obj.param, ())

    def single_check(self, params: Mapping[str, Any]) -> Check | None:
        """The usual case, made quick: one action on one object, whose id can be read in only one way."""
        if self._single is None:
            return None
        action, prefix, param, converters = self._single
        value = params.get(param)
        if type(value) is not int and type(value) is not str:
            return None
        try:
            for convert in converters:
                if str(convert(value)) != str(value):
                    return None
            return action, f"{prefix}{value}"
        except Exception:
            return None

    def add_to(self, total: Requirements, params: Mapping[str, Any], captured: tuple[str, ...]) -> None:
        """`captured` holds the text of each of the rule's parameters."""
        if self.reads_rule and self._rule:
            names = (RULE_PARAM + name for name in self._rule.template.names)
            params = {**params, **dict(zip(names, captured, strict=True))}
        ids = {param: self._ids(param, params.get(param)) for param in self.checked}
        if ids and self._endpoint.convert_all:
            for param, value in self._endpoint.convert_all(params).items():
                if param in ids and (text := _id_text(value)) not in ids[param]:
                    ids[param].append(text)
        for action, (entity, param) in self._checks:
            objects = [f"{entity}:{id}" for id in ids[param]] if param else [ROOT]
            total.checks += [(action, obj) for obj in objects]
        for (outer, outer_param), (inner, inner_param) in self._nestings:
            pairs = product(ids[outer_param], ids[inner_param])
            total.nestings += [(f"{outer}:{above}", f"{inner}:{below}") for above, below in pairs]
        total.root_actions += self._root_actions
        total.watched |= self.watched
        total.needs_user |= self._needs_user

    def _ignored(self, unclaimed: Sequence[Unclaimed]) -> str | None:
        """The problem, if code behind the endpoint has an annotation that these guards do not enforce."""
        for annotation, holder in self._endpoint.hidden:
            if not self._implies(annotation):
                return (
                    f"can run {holder}, whose {annotation} would be ignored. Use functools.wraps in any "
                    "decorator between them, or put that annotation on the endpoint itself."
                )
        strays = [mark for mark, is_stray in unclaimed if is_stray]
        held = [mark for mark, is_stray in unclaimed if not (is_stray or self._implies(mark.annotation))]
        return ignoring(held, strays)

    def _implies(self, annotation: Annotation) -> bool:
        if not isinstance(annotation, Requires):
            return {authenticated: not self.is_public, while_allowed: self.watched}.get(annotation, False)
        if any(annotation in layer for layer in self._endpoint.layers):
            return True
        if annotation not in self.annotations:
            return False
        # It is in the rule, where it may name another object than it would on the endpoint.
        try:
            param = "" if annotation.entity == ROOT else self._param_of(annotation, [annotation], False)
        except _Unclear:
            return True
        return (annotation.action, _PathObject(annotation.entity, param)) in self._checks

    def _ids(self, param: str, value: object) -> list[str]:
        """Every id that the app's code could take the value for: before conversion, and after each."""
        ids = [_id_text(value)]
        for convert in self._converters.get(param, ()):
            try:
                converted = convert(value)
            except Exception:
                # An app that we cannot see into may be more lenient. A known framework runs no handler.
                if param.startswith(RULE_PARAM):
                    raise Denied(f"{shown(value)} is not an id of the kind that the rule names") from None
                continue
            if spelled(converted, "path") != ids[0] and (text := _id_text(converted)) not in ids:
                ids.append(text)
        if ids[0].endswith("/") and param.startswith(RULE_PARAM):
            raise Denied("an id that ends in a slash can be read in two ways")
        return ids

    def _align(self, rule: Rule) -> dict[str, str | None]:
        """Maps the rule's parameters to the route's. None marks one that cuts across the route's."""
        keys: dict[str, str | None] = {name: RULE_PARAM + name for name in rule.template.names}
        endpoint, route = self._endpoint, Template(self._endpoint.path)
        is_twin = rule.template.has_form_of(route) and not endpoint.opaque
        pairs = zip(rule.template.segments, route.segments if endpoint.exact else (), strict=False)
        for index, (mine, theirs) in enumerate(pairs):
            if (mine.is_tail or theirs.is_tail) and not is_twin:
                # From here the rule reads the text by itself, blind to what the framework converts.
                if any(name in endpoint.converters for part in route.segments[index:] for name in part.names):
                    keys |= {name: None for part in rule.template.segments[index:] for name in part.names}
                break
            if mine.literals == theirs.literals:
                keys.update(zip(mine.names, theirs.names, strict=True))
            elif theirs.names:
                keys.update(dict.fromkeys(mine.names))
        for name, kind in zip(rule.template.names, rule.template.kinds, strict=True):
            if kind in _RULE_CONVERTERS and (key := keys[name]):
                self._converters[key] = self._converters.get(key, ()) + _RULE_CONVERTERS[kind]
        return keys

    def _resolve(self, required: list[Requires]) -> None:
        params = self._endpoint.params
        repeated = sorted({name for name in params if params.count(name) > 1})
        # An equal annotation can name one object on the endpoint and another in the rule.
        placed = [(each, False) for layer in self._endpoint.layers for each in layer]
        placed += [(each, True) for each in (self._rule.annotations if self._rule else ())]
        for annotation, by_rule in dict.fromkeys(placed):
            if not isinstance(annotation, Requires):
                continue
            try:
                qualified = self._model.qualify(annotation.entity, annotation.action)
            except InvalidInput as error:
                raise _Unclear(f"has {annotation}. {error}") from None
            if annotation.entity == ROOT and annotation.param is not None:
                raise _Unclear(f"has {annotation}, but 'root' has no id. Leave param out.")
            if annotation.entity != ROOT and qualified == ADMINISTER:
                raise _Unclear(
                    f'has {annotation}, which nobody can hold. Write requires("root", "administer").'
                )
            if annotation.entity != ROOT and repeated:
                raise _Unclear(f"has {annotation}, but its parameter {repeated[0]!r} repeats. Rename one.")
            param = "" if annotation.entity == ROOT else self._param_of(annotation, required, by_rule)
            if (check := (annotation.action, _PathObject(annotation.entity, param))) not in self._checks:
                self._checks.append(check)
                self._root_actions.append(qualified)
            if param and annotation.entity not in self._entities.setdefault(param, []):
                self._entities[param].append(annotation.entity)
        if required and all(each.nested for each in required):
            self._find_nestings()
        in_use = {*self._entities, *(param for pair in self._nestings for _, param in pair)}
        if taken := sorted(in_use & self._endpoint.elsewhere):
            raise _Unclear(
                f"checks the path's {taken[0]!r}, but its handler takes {taken[0]!r} from elsewhere in the "
                "request. Read it from the path's parameters, or move it into the route's own path."
            )

    def _param_of(self, annotation: Requires, required: list[Requires], by_rule: bool) -> str:
        wanted = f"{annotation.entity}_id" if annotation.param is None else annotation.param
        of_route: dict[str, str | None] = {name: name for name in self._endpoint.params}
        sources = [(of_route, required)]
        if self._rule and by_rule:
            of_rule = [other for other in required if other in self._rule.annotations]
            sources.insert(0, (self.rule_params, of_rule))
        for names, peers in sources:
            name = wanted
            is_only_entity = {peer.entity for peer in peers} - {ROOT} == {annotation.entity}
            if annotation.param is None and list(names) == ["id"] and is_only_entity:
                name = "id"
            if name in names:
                if (key := names[name]) is None:
                    raise _Unclear(
                        f"has {annotation} by a rule whose {{{name}}} is not one whole parameter of the "
                        "route. Write that segment as the route does."
                    )
                return key
        known = list(dict.fromkeys(name for names, _ in sources for name in names))
        if not known:
            fix = "Put the id in the path, or mark it @authenticated and call authorize()."
        else:
            fix = f'Pass param="{known[-1]}" to requires, if that is the {annotation.entity}.'
        raise _Unclear(f'has {annotation}, but no path parameter "{wanted}". {fix}')

    def _find_nestings(self) -> None:
        named = [(name, name) for name in self._endpoint.params]
        named += [(name, key) for name, key in self.rule_params.items() if key]
        objects: dict[_PathObject, None] = {}
        for name, param in named:
            by_name = [name[:-3]] if name.endswith("_id") and name[:-3] in self._model.entities else []
            entities = self._entities.get(param, by_name)
            objects |= dict.fromkeys(_PathObject(entity, param) for entity in entities)
        order = list(dict.fromkeys(param for _, param in named))
        for first, second in combinations(sorted(objects, key=lambda obj: order.index(obj.param)), 2):
            if first.param == second.param:
                continue
            if self._can_hold(first.entity, second.entity):
                self._nestings.append((first, second))
            elif self._can_hold(second.entity, first.entity):
                self._nestings.append((second, first))

    def _can_hold(self, outer: str, inner: str) -> bool:
        return not self._model.at_or_below(outer).isdisjoint(self._model.entity(inner).parent)


def ignoring(held: Iterable[Mark], strays: Iterable[Mark]) -> str | None:
    """The problem of an endpoint that holds some annotations that nothing enforces, in an app with others."""
    fix = "Move each to its route or a rule, or replace it with a call to authorize()."
    if names := "; ".join(map(str, dict.fromkeys(held))):
        return f"holds annotations that would be ignored: {names}. {fix}"
    if names := "; ".join(map(str, strays)):
        return f"is closed, as the app holds annotations that would be ignored: {names}. {fix}"
    return None


def _id_text(value: object) -> str:
    if isinstance(value, enum.Enum):
        value = value.value
    if isinstance(value, str):
        return str.__str__(value)
    if isinstance(value, UUID):
        return str(value)
    if isinstance(value, int) and not isinstance(value, bool) and value.bit_length() <= 1024:
        return int.__repr__(value)
    raise Denied(f"the handler would get an id of type {type(value).__name__}, which is no key")

"""Works out where a middleware stands: around an app, inside one, or before one that cannot be read."""

from starlette.types import ASGIApp, Scope

from ..annotations import annotations_on
from ..errors import ConfigurationError
from .routing.adapter import Placement
from .routing.entrance import Entrance
from .routing.layers import name_of
from .routing.opaque import OpaqueAdapter, unseen_annotation
from .routing.registry import adapter_for, adapters_in_use
from .routing.wrappers import unwrap


def locate(inner: ASGIApp, scope: Scope) -> Placement:
    """`inner` is what the middleware wraps, and `scope` is from its first call."""
    for adapter in adapters_in_use():
        if placement := adapter.placement_inside(inner, scope):
            return placement
    stack = unwrap(inner)
    if stack.framework is None:
        return Placement(OpaqueAdapter(inner, problem=unseen_annotation(inner)), stack.cors)
    for wrapper in stack.wrappers:
        for annotation in annotations_on(wrapper):
            raise ConfigurationError(
                f"{annotation} is on the middleware {name_of(wrapper)}. Put it on the app."
            )
    bypass = None if stack.is_plain else stack.entry
    return Placement(adapter_for(stack.framework)(stack.core), stack.cors, bypass)


def watch_entry(inner: ASGIApp, entrance: Entrance) -> None:
    """From now on, a request that is sent straight to the app behind `inner` goes through the entrance."""
    stack = unwrap(inner)
    if stack.framework:
        adapter_for(stack.framework).watch_entry(stack.core, stack.entry, entrance)

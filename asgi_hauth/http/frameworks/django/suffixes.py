"""`format_suffix_patterns` copies URL patterns without their annotations. This gives them back."""

from collections.abc import Iterator
from typing import Any

from django.urls import URLResolver, get_resolver

from ....annotations import annotated_patterns, annotations_on
from ...guards.endpoints import Layer
from ...routing.layers import without_public

_SUFFIXES = ("<drf_format_suffix", r"\.(?P<")


def pattern_layers(chain: tuple[Any, ...]) -> tuple[Layer, ...]:
    """The annotations on a view's pattern and on the includes that lead to it, nearest first."""
    *includes, pattern = chain
    parent = includes[-1] if includes else get_resolver()
    own = annotations_on(pattern) + _lost_by_pattern(pattern, parent)
    return (own, *(annotations_on(each) + _lost_by_include(each) for each in reversed(includes)))


def _lost_by_pattern(pattern: Any, parent: Any) -> Layer:
    if not (annotated_patterns and any(suffix in str(pattern.pattern) for suffix in _SUFFIXES)):
        return ()
    siblings = list(parent.url_patterns)
    if pattern in siblings[1:] and _adds_suffix(pattern, previous := siblings[siblings.index(pattern) - 1]):
        return annotations_on(previous)
    # With `suffix_required`, the original is left out.
    return _guards_of([each for each in annotated_patterns if _adds_suffix(pattern, each)])


def _lost_by_include(include: Any) -> Layer:
    others = (each for each in annotated_patterns if type(each) is type(include) and each is not include)
    return _guards_of([each for each in others if _is_copy(include, each)])


def _guards_of(originals: list[Any]) -> Layer:
    """Without `public`, since a pattern that only looks like a copy must not be opened."""
    return tuple(each for original in originals for each in without_public(annotations_on(original)))


def _is_copy(include: Any, original: Any) -> bool:
    if include.pattern.regex.pattern != original.pattern.regex.pattern:
        return False
    theirs = list(_leaves(original))
    added = (each for each in _leaves(include) if each not in theirs)
    return bool(theirs) and any(_adds_suffix(each, theirs[0]) for each in added)


def _adds_suffix(pattern: Any, original: Any) -> bool:
    if getattr(original, "callback", None) is not pattern.callback:
        return False
    stem = str(original.pattern).rstrip("$").rstrip("/")
    return str(pattern.pattern).startswith(tuple(stem + suffix for suffix in _SUFFIXES))


def _leaves(include: Any) -> Iterator[Any]:
    for pattern in include.url_patterns:
        yield from _leaves(pattern) if isinstance(pattern, URLResolver) else [pattern]

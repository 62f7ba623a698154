"""Django's URL patterns, as path templates."""

import re
from typing import Any, NamedTuple

from django.urls.converters import IntConverter, PathConverter, StringConverter, UUIDConverter
from django.urls.resolvers import RegexPattern, RoutePattern

from ...guards.templates import REGEX_TOKEN, is_narrow_param, param_text
from .rest_framework import is_suffix_converter

_PARAM = re.compile(r"<(?:[^>:]+:)?([^>]+)>")
_KINDS: dict[type, str] = {IntConverter: "int", UUIDConverter: "uuid"}
_NAMED_GROUP = re.compile(r"\(\?P<(\w+)>(.*)\)", re.S)
_LITERAL = re.compile(r"\\[^\w{}]|[^\\\[(){}|?*+^$]")
_QUANTIFIERS = ("?", "*", "+", "{")


class ParsedPattern(NamedTuple):
    """A framework's pattern, or the start of it, as a path template."""

    template: str
    is_whole: bool
    """False if the template stops at something that it cannot say."""
    is_exact: bool = False
    """Whether it matches no other spelling, as it would with a bare dot or an optional final slash."""
    is_closed: bool = False
    """Whether nothing may follow it."""
    is_narrow: bool = False


def parse(pattern: Any) -> ParsedPattern:
    def param(match: re.Match[str]) -> str:
        converter = pattern.converters[match[1]]
        if is_suffix_converter(converter):
            return f".{{{match[1]}}}"
        return param_text(match[1], converter.regex, _KINDS.get(type(converter), "str"))

    # A translated pattern is no plain string, and changes with the language.
    if isinstance(pattern, RoutePattern):
        converters = pattern.converters.values()
        is_exact = type(pattern._route) is str and not any(map(is_suffix_converter, converters))
        # Whatever its regex, another converter may turn a path down in `to_python`.
        is_narrow = any(type(each) not in (*_KINDS, StringConverter, PathConverter) for each in converters)
        return ParsedPattern(_PARAM.sub(param, str(pattern)), True, is_exact, True, is_narrow)
    if isinstance(pattern, RegexPattern):
        part = _parse_regex(str(pattern))
        return part._replace(is_exact=part.is_exact and type(pattern._regex) is str)
    return ParsedPattern("", True)  # the language prefix, which rules leave out


def _parse_regex(regex: str) -> ParsedPattern:
    parts = _top_level(regex)
    if "|" in parts:
        return ParsedPattern("", False)
    is_exact = parts[:1] in (["^"], [r"\A"])
    parts = parts[is_exact:]
    if is_closed := parts[-1:] in (["$"], [r"\Z"]):
        parts.pop()
    if parts[-2:] == ["/", "?"]:
        parts, is_exact = parts[:-2], False
    text, is_narrow = "", False
    for part, following in zip(parts, [*parts[1:], ""], strict=False):
        group = _NAMED_GROUP.fullmatch(part)
        if following in _QUANTIFIERS or not (group or _LITERAL.fullmatch(part)):
            return ParsedPattern(text, False)
        text += param_text(group[1], group[2]) if group else part[-1]
        is_exact = is_exact and part != "."
        is_narrow = is_narrow or bool(group and is_narrow_param(group[2]))
    return ParsedPattern(text, True, is_exact, is_closed, is_narrow)


def _top_level(regex: str) -> list[str]:
    """The tokens, with each outermost group as one."""
    parts: list[str] = []
    depth = 0
    for token in REGEX_TOKEN.findall(regex):
        parts.append(parts.pop() + token if depth else token)
        depth += (token == "(") - (token == ")")
    return parts

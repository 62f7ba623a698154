"""Reads as much of a regular expression as a path template can say."""

from __future__ import annotations

import re
from typing import NamedTuple

from ..guards.templates import REGEX_TOKEN, param_text

_NAMED_GROUP = re.compile(r"\(\?P<(\w+)>(.*)\)", re.S)
_LITERAL = re.compile(r"\\[^\w{}]|[^\\\[(){}|?*+^$]")
_QUANTIFIERS = ("?", "*", "+", "{")


class Reading(NamedTuple):
    template: str
    is_whole: bool
    """False if the template stops at something that it cannot say."""
    is_exact: bool = False
    """Whether it matches no other spelling, as it would with a bare dot or an optional final slash."""
    is_closed: bool = False
    """Whether nothing may follow it."""


def read_regex(regex: str) -> Reading:
    parts = _top_level(regex)
    if "|" in parts:
        return Reading("", False)
    is_exact = parts[:1] in (["^"], [r"\A"])
    parts = parts[is_exact:]
    if is_closed := parts[-1:] in (["$"], [r"\Z"]):
        parts.pop()
    if parts[-2:] == ["/", "?"]:
        parts, is_exact = parts[:-2], False
    text = ""
    for part, following in zip(parts, [*parts[1:], ""], strict=False):
        group = _NAMED_GROUP.fullmatch(part)
        if following in _QUANTIFIERS or not (group or _LITERAL.fullmatch(part)):
            return Reading(text, False)
        text += param_text(group[1], group[2]) if group else part[-1]
        is_exact = is_exact and part != "."
    return Reading(text, True, is_exact, is_closed)


def _top_level(regex: str) -> list[str]:
    """The tokens, with each outermost group as one."""
    parts: list[str] = []
    depth = 0
    for token in REGEX_TOKEN.findall(regex):
        parts.append(parts.pop() + token if depth else token)
        depth += (token == "(") - (token == ")")
    return parts

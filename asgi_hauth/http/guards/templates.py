"""Path templates such as `/warehouses/{id:int}`, and how two of them relate."""

from __future__ import annotations

import re
from collections.abc import Mapping
from datetime import date, time
from decimal import Decimal
from pathlib import PurePath
from typing import Final, NamedTuple
from uuid import UUID

_PARAM = re.compile(r"\{(\w+)(?::(\w+))?\}")
# A character class, an escape or one character.
REGEX_TOKEN: Final = re.compile(r"\[\^?\]?(?:\\.|[^]\\])*\]|\\.|.", re.S)

STRICT: Final = {
    "str": "[^/]+",
    "int": "[0-9]+",
    "uuid": "[0-9a-fA-F]{8}(?:-?[0-9a-fA-F]{4}){3}-?[0-9a-fA-F]{12}",
    "path": ".*",
}
# All that some framework would take for a value of the kind.
LOOSE: Final = STRICT | {
    "int": r"[\s+\-_.]*\d[\s+\-_.\deE]*",
    "uuid": r"(?:urn:|uuid:|[\s+_{}\-\da-fA-F]){32,}",
}


class Segment(NamedTuple):
    """The text between two slashes. `literals` surround the parameters, so there is one more of them."""

    literals: tuple[str, ...]
    names: tuple[str, ...]
    kinds: tuple[str, ...]

    @classmethod
    def parse(cls, text: str) -> Segment:
        parts = _PARAM.split(text)
        return cls(tuple(parts[::3]), tuple(parts[1::3]), tuple(kind or "str" for kind in parts[2::3]))

    @property
    def is_tail(self) -> bool:
        return "path" in self.kinds

    def regex(self, kinds: Mapping[str, str]) -> str:
        groups = [f"({kinds.get(kind, kinds['str'])})" for kind in self.kinds]
        return "".join(
            re.escape(text) + group for text, group in zip(self.literals, [*groups, ""], strict=True)
        )

    def may_equal(self, other: Segment, any_case: bool) -> bool:
        if self.names and other.names:
            return True
        if not (self.names or other.names or any_case):
            return self.literals == other.literals
        pattern, literal = (self, other) if self.names else (other, self)
        return bool(re.fullmatch(pattern.regex(LOOSE), literal.literals[0], re.I if any_case else 0))

    def covers(self, other: Segment, any_kind: bool) -> bool:
        if not (self.names or other.names):
            return self.literals == other.literals
        if not other.names:
            return bool(re.fullmatch(self.regex(STRICT), other.literals[0]))
        if other.is_tail:
            return False
        if self.literals == ("", "") and self.kinds == ("str",):
            return True
        return self.literals == other.literals and all(
            any_kind or mine in ("str", theirs) for mine, theirs in zip(self.kinds, other.kinds, strict=True)
        )


class Template:
    """A path with parameters, split into segments."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.segments = tuple(Segment.parse(part) for part in text.split("/"))
        self.names = tuple(name for segment in self.segments for name in segment.names)
        self.kinds = tuple(kind for segment in self.segments for kind in segment.kinds)
        self.has_tail = "path" in self.kinds
        self.trimmed = self.segments[:-1] if text.endswith("/") else self.segments

    def may_overlap(self, route: Template, opaque: bool) -> bool:
        """False only if no path can match both, with or without a final slash."""
        for mine, theirs in zip(self.trimmed, route.trimmed, strict=False):
            if mine.is_tail or theirs.is_tail:
                return True
            if not mine.may_equal(theirs, any_case=opaque):
                return False
        shorter, longer = sorted((self, route), key=lambda template: len(template.trimmed))
        rest = longer.trimmed[len(shorter.trimmed) :]
        # `/files/{path:path}` also matches `/files/`.
        may_end_in_slash = shorter is self or shorter.text.endswith("/")
        return not rest or (rest[0].is_tail and may_end_in_slash)

    def lies_below(self, route: Template) -> bool:
        """Whether this is to the route as `/admin/{path:path}` is to `/admin`."""
        *top, last = self.segments
        if not last.is_tail or last.literals != ("", "") or len(top) != len(route.segments):
            return False
        return all(mine.may_equal(theirs, False) for mine, theirs in zip(top, route.segments, strict=True))

    def has_form_of(self, route: Template) -> bool:
        """Whether the two have the same text, with parameters and tails in the same places."""
        mine, theirs = ([(part.literals, part.is_tail) for part in each.segments] for each in (self, route))
        return mine == theirs

    def covers(self, route: Template, *, any_kind: bool = False) -> bool:
        """True only if every path of the route matches this template."""
        if self.has_form_of(route) and self.kinds == route.kinds:
            return True
        for index, (mine, theirs) in enumerate(zip(self.segments, route.segments, strict=False)):
            if mine.is_tail:
                is_last = index == len(self.segments) - 1 and mine.literals[1:] == ("",)
                return is_last and theirs.literals[0].startswith(mine.literals[0])
            if not mine.covers(theirs, any_kind):
                return False
        return len(self.segments) == len(route.segments)

    def fill(self, values: Mapping[str, object], rooted_tail: bool = False) -> str:
        """The one path that stands for these values, however the client spelled them."""

        def text_for(match: re.Match[str]) -> str:
            text = spelled(values.get(match[1]), match[2])
            return text.removeprefix("/") if rooted_tail else text

        return _PARAM.sub(text_for, self.text)


def spelled(value: object, kind: str | None) -> str:
    if not isinstance(value, str | int | UUID | float | Decimal | date | time | PurePath):
        return "\0"  # fits a parameter, and is no object's id
    try:
        return str(value) if kind == "path" else str(value).replace("/", "\0")
    except ValueError:  # an integer with more digits than Python will print
        return "\0"


def _may_take_slash(token: str) -> bool:
    if len(token) == 1:
        return token in "./"
    try:
        return re.fullmatch(token, "/") is not None or token[:2] == "\\0"
    except re.error:  # the start of a longer escape, or a reference to a group
        return True


def is_narrow_param(regex: str, kind: str = "str") -> bool:
    """Whether a framework's parameter takes less than it would as `param_text` writes it."""
    return kind == "str" and regex not in ("[^/]+", "[^/]{1,}", ".*", ".+", "[^/].*?")


def param_text(name: str, regex: str, kind: str = "str") -> str:
    """A framework's parameter in our syntax. One whose regex might take a slash counts as a tail."""
    if any(map(_may_take_slash, REGEX_TOKEN.findall(regex))):
        kind = "path"
    return f"{{{name}}}" if kind == "str" else f"{{{name}:{kind}}}"

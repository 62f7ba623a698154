"""The ways in which an app that we cannot see into might read a path."""

import re
import unicodedata
from contextlib import suppress
from decimal import Decimal
from uuid import UUID

from starlette.types import Scope

from .templates import LOOSE

# Empty and dot segments, and what a second decoding or parsing would cut or change.
_AMBIGUOUS = re.compile(r"//|/\.\.?(?:[/;]|$)|[\x00-\x1f\x7f\\?#]|%[0-9a-fA-F]{2}")
_NUMBER = re.compile(LOOSE["int"])
_UUID = re.compile(LOOSE["uuid"])


def is_ambiguous(path: str) -> bool:
    return not path.startswith("/") or _AMBIGUOUS.search(path) is not None


def below_root(scope: Scope) -> tuple[str, ...]:
    """The path without its `root_path`; nothing where frameworks disagree on what is left."""
    path: str = scope["path"]
    root: str = scope.get("root_path") or ""
    if b"%2f" in (scope.get("raw_path") or b"").partition(b"?")[0].lower():
        return ()
    for prefix in (root, root.rstrip("/")):
        if path.startswith(f"{prefix}/") or path == prefix:
            return (path[len(prefix) :] or "/",)
    # Some cut at the root wherever it occurs, even inside a segment.
    return () if root.rstrip("/") in path else (path,)


def folded(segment: str) -> str:
    """One form for all the spellings of a segment that some framework takes to be the same."""
    if segment.isascii() and segment.isalpha() and len(segment) < 32:
        return segment.lower()
    text = unicodedata.normalize("NFKC", segment).partition(";")[0].strip().casefold()
    with suppress(ValueError):
        if _UUID.fullmatch(text):
            return str(UUID(text))
    with suppress(ArithmeticError):
        if _NUMBER.fullmatch(text):
            return str(Decimal(text).normalize())
    return text

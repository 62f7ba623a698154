"""The names that a model, its users and its roles may have."""

import re
from typing import Final

from ..errors import ConfigurationError, InvalidInput, shown

MAX_NAME_BYTES: Final = 63  # PostgreSQL silently cuts longer identifiers
# A subject, a role and an object share one index entry, which PostgreSQL caps at 2,704 bytes.
MAX_ID_BYTES: Final = 1024
MAX_ROLE_BYTES: Final = 200
MAX_ROLE_ACTIONS: Final = 10_000

_WORD = re.compile(r"[^\W\d][\w-]*")


def storable(text: str, max_bytes: int = MAX_ID_BYTES) -> bool:
    """Whether PostgreSQL can hold the text, within our limit."""
    if len(text) > max_bytes or "\x00" in text:
        return False
    try:
        return text.isascii() or len(text.encode()) <= max_bytes
    except UnicodeEncodeError:
        return False


def valid_name(value: object, what: str, max_bytes: int = MAX_ID_BYTES) -> str:
    if not isinstance(value, str) or not value:
        raise InvalidInput(f"A {what} must be a non-empty string, not {shown(value)}.")
    if not storable(value, max_bytes):
        raise InvalidInput(
            f"The {what} {shown(value)} cannot be stored: "
            f"keep it to {max_bytes} bytes of UTF-8, with no NUL character."
        )
    # Not str(): a subclass, such as a str enum, may print as something other than its value.
    return str.__str__(value)


def word(value: object, what: str) -> str:
    if not (isinstance(value, str) and storable(value, MAX_NAME_BYTES) and _WORD.fullmatch(value)):
        raise ConfigurationError(
            f"{shown(value)} cannot be {what}. Use letters, digits, '_' and '-', "
            f"start with a letter, and keep to {MAX_NAME_BYTES} bytes."
        )
    return str.__str__(value)


def sql_name(value: object, what: str) -> str:
    if not (isinstance(value, str) and value and storable(value, MAX_NAME_BYTES)):
        raise ConfigurationError(
            f"{shown(value)} cannot be {what}. "
            f"Give the exact name, without quotes, in 1 to {MAX_NAME_BYTES} bytes."
        )
    return str.__str__(value)


def role_name(name: object) -> str:
    return valid_name(name, "role name", MAX_ROLE_BYTES)


def table_name(value: object, what: str) -> str:
    """What stands before the first dot is the schema."""
    parts = value.split(".", 1) if isinstance(value, str) else [value]
    return ".".join(sql_name(part, what) for part in parts)

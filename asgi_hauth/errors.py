"""Everything this library raises on purpose."""

import difflib
from collections.abc import Iterable, Mapping


class HAuthError(Exception):
    """The base of all our errors."""


class Denied(HAuthError):
    """The user may not do this. Over HTTP, 403."""


class Unavailable(HAuthError):
    """The answer could not be known in time. Over HTTP, 503."""


class ConfigurationError(HAuthError):
    """The model, the routes or the database are set up in a way that cannot work."""


class NotInstalled(ConfigurationError):
    """The database lacks what `install()` adds for this model."""


class InvalidInput(HAuthError, ValueError):
    """An argument is malformed, past a limit, or names something unknown."""


class NotFound(InvalidInput):
    """The object has no row."""


class Conflict(HAuthError):
    """The change is well-formed, but clashes with what is stored."""


class InvalidGrants(InvalidInput):
    """Some of a batch of grants are wrong. `problems` maps each one's index to the reason."""

    def __init__(self, problems: Mapping[int, str]) -> None:
        self.problems = dict(sorted(problems.items()))
        index, reason = next(iter(self.problems.items()))
        super().__init__(
            f"Nothing was granted: {len(problems)} of the grants cannot be made. "
            f"The first is at index {index}: {reason}"
        )


def shown(value: object) -> str:
    """A value as it goes into a message: on one line, and short whatever was sent."""
    if isinstance(value, int) and value.bit_length() > 256:
        return "a huge number"
    try:
        text = repr(value[:100] if isinstance(value, str) else value)
    except ValueError:  # a container holding an int too long to print
        return f"a {type(value).__name__}"
    return text if len(text) <= 90 else f"{text[:87]}..."


def unknown(what: str, name: object, known: Iterable[str], where: str = "") -> str:
    """The message for an unknown name, with the near matches."""
    choices = sorted(known)
    near = difflib.get_close_matches(name[:200], choices) if isinstance(name, str) else []
    if near:
        hint = f"Did you mean {' or '.join(map(repr, near))}?"
    elif choices:
        hint = f"Known: {', '.join(map(repr, choices[:20]))}{', ...' if len(choices) > 20 else '.'}"
    else:
        hint = "There are none."
    return f"Unknown {what} {shown(name)}{where}. {hint}"

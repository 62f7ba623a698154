"""A web console and a JSON API, with which people manage their own part of the tree."""

from importlib.util import find_spec

if find_spec("jinja2") is None:
    raise ModuleNotFoundError(
        'The console needs jinja2. Install asgi-hauth with its "console" extra: asgi-hauth[console].',
        name="jinja2",
    )

from .app import Console

__all__ = ["Console"]

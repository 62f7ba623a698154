"""Templates, the addresses that they link to, and the files that they load."""

from __future__ import annotations

import hashlib
from datetime import UTC, datetime
from importlib.resources import files
from typing import Any, Final
from urllib.parse import quote, urlencode

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup
from starlette.responses import Response

from ..model import ROOT, Model
from ..objects import entity_of
from ..records import CHANGE_KINDS
from . import forgery
from .fields import EXACT, Fields, subject_fields

ASSETS: Final = {"console.css": "text/css", "console.js": "text/javascript", "icon.svg": "image/svg+xml"}


def url(page: str, /, **query: object) -> str:
    """Relative, so that no prefix or proxy can break it. Ids go in the query, which no router rewrites."""
    given = {name: value for name, value in query.items() if value is not None}
    return (page or "./") + (f"?{urlencode(given, safe=':', quote_via=quote)}" if given else "")


def visible(name: str) -> Markup:
    """A name with whatever would not show spelt out, so that it cannot pass for another."""
    first, last = len(name) - len(name.lstrip(" ")), len(name.rstrip(" "))
    return Markup().join(
        char
        if char.isprintable() and first <= index < last
        else Markup('<span class="unseen">U+{:04X}</span>').format(ord(char))
        for index, char in enumerate(name)
    )


def _in_utc(moment: datetime | str) -> datetime:
    # The history keeps its expiries as text.
    return (datetime.fromisoformat(moment) if isinstance(moment, str) else moment).astimezone(UTC)


def _with_changed(page: str, fields: Fields, /, **changed: object) -> str:
    """The address of the same view at another place in its list."""
    kept = {name: value for name, value in fields.pairs if name not in ("done", forgery.FIELD)}
    return url(page, **(kept | changed))


class Renderer:
    def __init__(self, model: Model, home_link: tuple[str, str] | None) -> None:
        self._assets = {name: (files(__package__) / "static" / name).read_bytes() for name in ASSETS}
        self._environment = environment = Environment(
            loader=PackageLoader(__package__),
            autoescape=True,
            undefined=StrictUndefined,
            auto_reload=False,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        environment.filters.update(
            visible=visible, in_utc=_in_utc, entity=entity_of, exact=lambda text: quote(text, safe="")
        )
        environment.globals.update(
            model=model,
            home_link=home_link,
            version=hashlib.sha256(b"".join(self._assets.values())).hexdigest()[:12],
            url=url,
            with_changed=_with_changed,
            subject_fields=subject_fields,
            ROOT=ROOT,
            EXACT=EXACT,
            CHANGE_KINDS=CHANGE_KINDS,
            CSRF_FIELD=forgery.FIELD,
        )

    def html(self, template: str, context: dict[str, Any]) -> str:
        return self._environment.get_template(template).render(context)

    def asset(self, name: str) -> Response:
        # Safe to keep for long: the pages ask for it by a hash of its content.
        caching = {"Cache-Control": "private, max-age=86400"}
        return Response(self._assets[name], headers=caching, media_type=ASSETS[name])

"""Refuses writes that another site made a browser send. Nothing is kept on the server."""

import re
import secrets
from typing import Final

from starlette.requests import Request
from starlette.responses import Response

from ..errors import Denied

COOKIE: Final = "hauth_csrf"
FIELD: Final = "csrf"

_TOKEN = re.compile(r"[0-9a-f]{64}")


def require_same_origin(request: Request) -> None:
    """Goes by headers that a page cannot set. A request with neither did not come from a current browser."""
    headers = request.headers
    if "sec-fetch-site" in headers:
        # The browser's own verdict, which holds whatever a proxy does to Host.
        if headers["sec-fetch-site"] != "same-origin":
            raise Denied(
                "This request came from another site, so nothing was changed. Use the console's form."
            )
    elif "origin" in headers:
        # Browsers send only this one over plain HTTP.
        forwarded, _, _ = headers.get("x-forwarded-host", "").partition(",")
        hosts = [headers.get("host", ""), forwarded]
        _, is_url, host = headers["origin"].lower().partition("://")
        if not (is_url and host and host in [each.strip().lower() for each in hosts]):
            raise Denied(
                "This request seems to come from another site, so nothing was changed. If the console is "
                "behind a proxy, serve it over HTTPS, or have the proxy pass Host or X-Forwarded-Host."
            )


def token_for(request: Request) -> str:
    """The token that this browser holds, or a new one."""
    held = request.cookies.get(COOKIE, "")
    return held if _TOKEN.fullmatch(held) else secrets.token_hex(32)


def require_token(expected: str, sent: str) -> None:
    if not secrets.compare_digest(expected.encode(), sent.encode()):
        raise Denied(
            "This form had expired, so nothing was changed. Check it and send it again. It needs cookies."
        )


def keep_token(request: Request, response: Response, token: str) -> None:
    if request.cookies.get(COOKIE) != token:
        # With no path, the browser keeps it for the console's folder, wherever a proxy has put that.
        secure = request.scope.get("scheme") == "https"
        response.set_cookie(COOKIE, token, path=None, secure=secure, httponly=True, samesite="lax")

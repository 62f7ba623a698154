"""DEMO ONLY. Whoever names a user is that user: there is no password. Never copy this into an app.

`examples/jwt_sign_in.py`, in the repository, shows a real sign-in.
"""

from typing import Final

import jinja2
from starlette.exceptions import HTTPException
from starlette.requests import HTTPConnection, Request
from starlette.responses import HTMLResponse, RedirectResponse, Response
from starlette.routing import Route

from .. import public, user_of
from .api import PATHS, visible_rows
from .company import USERS, Company

HEADER: Final = "X-Demo-User"
COOKIE: Final = "hauth_demo_user"
CONSOLE_PATH: Final = "/access"


def believe_the_client(connection: HTTPConnection) -> str | None:
    user = connection.headers.get(HEADER) or connection.cookies.get(COOKIE)
    in_browser = "text/html" in connection.headers.get("Accept", "")
    if not user and in_browser and connection.scope["path"].startswith(CONSOLE_PATH):
        raise HTTPException(303, "Pick a user first.", {"Location": "/"})
    return user


def picker_routes(company: Company) -> list[Route]:
    """The front page: pick a user, and see what they can reach."""
    templates = jinja2.Environment(loader=jinja2.PackageLoader(__package__, "."), autoescape=True)
    page = templates.get_template("picker.html")

    @public
    async def picker(request: Request) -> Response:
        user = await user_of(request)
        reach = [
            {**row, "entity": entity, "path": f"{path}/{row['id']}"}
            for entity, path in PATHS.items()
            for row in (await visible_rows(company, user, entity) if user else [])
        ]
        html = page.render(users=USERS, user=user, reach=reach, console=CONSOLE_PATH)
        return HTMLResponse(html, headers={"Cache-Control": "no-store"})

    @public
    async def sign_in(request: Request) -> Response:
        user = request.path_params["user"]
        if user not in USERS:
            raise HTTPException(404, f"The demo has no such user. It has: {', '.join(USERS)}.")
        response = RedirectResponse("/", 303)
        response.set_cookie(COOKIE, user, httponly=True, samesite="strict")
        return response

    return [Route("/", picker), Route("/sign-in/{user}", sign_in, methods=["POST"])]

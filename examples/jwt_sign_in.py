"""Sign-in by JWT, shared by the Starlette, FastAPI and consulting firm examples.

To try them without an identity provider, print a token that lasts an hour:

    python -m examples.jwt_sign_in USER [GROUP ...]
"""

import argparse
import os
from datetime import UTC, datetime, timedelta

import jwt
from starlette.requests import HTTPConnection

from asgi_hauth import InvalidInput, Principal

# Keeps out tokens that were signed with the same secret for another service.
AUDIENCE = "hauth-examples"

# No default: whoever knows the secret can sign in as anybody.
SECRET = os.environ.get("JWT_SECRET", "")
if len(SECRET) < 32:
    raise SystemExit("Set JWT_SECRET to 32 or more random characters, such as `openssl rand -hex 32` prints.")


def identify(connection: HTTPConnection) -> Principal | None:
    """The user named by a valid bearer token, with the groups that the token vouches for."""
    scheme, _, token = connection.headers.get("Authorization", "").partition(" ")
    if scheme.lower() != "bearer":
        return None
    try:
        claims = jwt.decode(
            token, SECRET, algorithms=["HS256"], audience=AUDIENCE, options={"require": ["exp", "sub"]}
        )
        return Principal(claims["sub"], groups=claims.get("groups", []))
    except (jwt.InvalidTokenError, InvalidInput):
        return None


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Print a token that lasts an hour.")
    parser.add_argument("sub", metavar="USER")
    parser.add_argument("groups", metavar="GROUP", nargs="*", default=[])
    expires = datetime.now(UTC) + timedelta(hours=1)
    print(jwt.encode({**vars(parser.parse_args()), "aud": AUDIENCE, "exp": expires}, SECRET, "HS256"))

"""For an application's own tests."""

from contextlib import AbstractContextManager

from ..authorizer import Authorizer, runtimes_of
from ..core.subjects import User, as_principal
from ..errors import ConfigurationError, InvalidInput
from ..http.identity import standing_in
from ..http.report import survey_app
from ..http.startup import check_routes
from .access_table import assert_access

__all__ = ["assert_access", "assert_guarded", "signed_in", "using"]


def using(authorizer: Authorizer, connection: object) -> AbstractContextManager[None]:
    """Within the block, all reads and writes go through this connection's open transaction, uncached.

    That holds on every thread and event loop, so it covers an app behind a test client.
    """
    if not isinstance(authorizer, Authorizer):
        raise InvalidInput(f"using() takes the Authorizer itself, not {type(authorizer)}.")
    return runtimes_of(authorizer).pinned_to(connection)


def signed_in(authorizer: Authorizer, user: User | None) -> AbstractContextManager[None]:
    """Within the block, every request that this authorizer guards is this user's, and `identify` is not run.

    That holds on every thread and event loop. The user None is someone who is not signed in.
    """
    if not isinstance(authorizer, Authorizer):
        raise InvalidInput(f"signed_in() takes the Authorizer itself, not {type(authorizer)}.")
    if user is not None:
        as_principal(user)  # refuses what names nobody
    return standing_in(authorizer, user)


def assert_guarded(app: object) -> None:
    """Raises AssertionError unless the app has our middleware, and routes that would pass start-up.

    Give it the very object that the server runs. It needs no database, and does not start the app.
    """
    __tracebackhide__ = True
    try:
        check_routes(survey_app(app))
    except ConfigurationError as error:
        raise AssertionError(str(error)) from None

"""Finding the user's objects by `module:attribute`."""

import contextlib
import importlib
import os
import sys
import traceback
from collections.abc import Iterator

from ..errors import shown, unknown
from .failure import Failure


def load(reference: str) -> object:
    module_name, _, attribute = reference.partition(":")
    is_file = "/" in module_name or module_name.endswith(".py")
    if is_file or not all(module_name.split(".")) or not attribute:
        raise Failure(
            f"{shown(reference)} is not module:attribute. For `authz` in app/main.py, write app.main:authz."
        )
    if os.getcwd() not in sys.path:
        sys.path.insert(0, os.getcwd())
    with users_code(f"Importing {module_name!r}"):
        try:
            found: object = importlib.import_module(module_name)
        except ModuleNotFoundError as error:
            if not f"{module_name}.".startswith(f"{error.name}."):
                raise
            raise Failure(
                f"There is no module {module_name!r} in {os.getcwd()} or on the Python path. "
                "Run hauth from the folder that you start the application in."
            ) from None
        for name in attribute.split("."):
            if not hasattr(found, name):
                public = (known for known in dir(found) if not known.startswith("_"))
                raise Failure(unknown("attribute", name, public, f" in {reference!r}"))
            found = getattr(found, name)
    return found


@contextlib.contextmanager
def users_code(doing: str) -> Iterator[None]:
    """Keeps its prints out of our output, and its `sys.exit(0)` from passing for an allow."""
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    except Failure:
        raise
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        theirs = [frame for frame in frames if _is_users(frame.filename)]
        place = f" at {theirs[-1].filename}, line {theirs[-1].lineno}" if theirs else ""
        raise Failure(f"{doing} failed{place}: {type(error).__name__}: {error}") from error


def _is_users(path: str) -> bool:
    libraries = (os.path.dirname(os.path.dirname(__file__)), os.path.dirname(os.__file__), "<")
    return not path.startswith(libraries) and "site-packages" not in path

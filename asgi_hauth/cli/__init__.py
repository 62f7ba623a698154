"""The `hauth` command. This module imports no extra, so that it can say when one is missing."""

import sys
from importlib.util import find_spec


def main() -> None:
    if missing := [name for name in ("click", "rich") if find_spec(name) is None]:
        print(
            f"The hauth command needs {' and '.join(missing)}. "
            'Install asgi-hauth with its "cli" extra: asgi-hauth[cli].',
            file=sys.stderr,
        )
        sys.exit(2)
    from .app import hauth

    # Unexpanded: "*" is an action, and "~" or "$" can be part of an id.
    hauth(prog_name="hauth", windows_expand_args=False)

"""`python -m asgi_hauth` is the `hauth` command."""

from .cli import main

if __name__ == "__main__":
    main()

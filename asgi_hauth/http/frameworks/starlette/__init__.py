"""Starlette and FastAPI."""

from .routers import added_middleware, reader

__all__ = ["added_middleware", "reader"]

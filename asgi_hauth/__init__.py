"""Hierarchical, object-level authorization for ASGI apps."""

from .annotations import authenticated, public, requires, while_allowed
from .authorizer import Actor, Authorizer
from .core.records import Change, Explanation, Finding, Grant, Node, Page, Status
from .core.subjects import EVERYONE, Group, Principal, Subject, User
from .errors import (
    ConfigurationError,
    Conflict,
    Denied,
    HAuthError,
    InvalidGrants,
    InvalidInput,
    NotFound,
    NotInstalled,
    Unavailable,
)
from .middleware import HAuthMiddleware, authorize, user_of
from .model import Entity, Model

__all__ = [
    "EVERYONE",
    "Actor",
    "Authorizer",
    "Change",
    "ConfigurationError",
    "Conflict",
    "Denied",
    "Entity",
    "Explanation",
    "Finding",
    "Grant",
    "Group",
    "HAuthError",
    "HAuthMiddleware",
    "InvalidGrants",
    "InvalidInput",
    "Model",
    "Node",
    "NotFound",
    "NotInstalled",
    "Page",
    "Principal",
    "Status",
    "Subject",
    "Unavailable",
    "User",
    "authenticated",
    "authorize",
    "public",
    "requires",
    "user_of",
    "while_allowed",
]

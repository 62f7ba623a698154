"""Hierarchical, object-level authorization for ASGI apps."""

from .annotations import authenticated, public, requires, while_allowed
from .authorizer import Actor, Authorizer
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
from .records import Change, Explanation, Finding, Grant, Node, Page, Status
from .subjects import EVERYONE, Group, Principal, Subject, User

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

"""Hierarchical, object-level authorization for ASGI apps."""

from .annotations import authenticated, public, requires, while_allowed
from .authorizer import Actor, Authorizer
from .core.records import Change, Explanation, Finding, Grant, Node, Page, Status
from .core.subjects import Principal, Subject, User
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
from .model import (
    ANYONE,
    EVERYONE,
    Entity,
    Forbid,
    FromColumn,
    FromRow,
    FromTable,
    Group,
    Members,
    Model,
    Not,
)

__all__ = [
    "ANYONE",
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
    "Forbid",
    "FromColumn",
    "FromRow",
    "FromTable",
    "Grant",
    "Group",
    "HAuthError",
    "HAuthMiddleware",
    "InvalidGrants",
    "InvalidInput",
    "Members",
    "Model",
    "Node",
    "Not",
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

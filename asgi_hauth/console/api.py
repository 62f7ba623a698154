"""The JSON API. Each address is named for the Python call that it makes."""

import json
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import asdict
from datetime import datetime
from typing import Any, Final, NamedTuple, TypeAlias

from starlette.requests import Request
from starlette.responses import Response

from ..authorizer import Authorizer
from ..core.records import Change, Grant
from ..core.subjects import named_groups
from ..errors import HAuthError, InvalidInput, shown
from . import forgery, operations
from .failures import Failure, failure_of
from .fields import Fields, read_json, read_query, subject_fields
from .viewer import Viewer

DEFAULT_LIMIT: Final = 100
MAX_LIMIT: Final = 1000

Json: TypeAlias = dict[str, Any]
Handler: TypeAlias = Callable[[Viewer, Fields], Awaitable[Json]]


class Call(NamedTuple):
    """One endpoint of the JSON API."""

    method: str
    handler: Handler
    fields: tuple[str, ...] = ()

    async def answer(self, request: Request, authorizer: Authorizer) -> Response:
        try:
            if self.method == "POST":
                # A form cannot send JSON's content type, which covers browsers that send no origin.
                forgery.require_same_origin(request)
                fields = await read_json(request)
            else:
                fields = read_query(request)
            fields.only(self.fields)
            viewer = await Viewer.of(request, authorizer)
            if self.handler is not _subtrees:
                viewer.require_authority()
            return Response(_dumps(await self.handler(viewer, fields)), media_type="application/json")
        except HAuthError as error:
            return problem(failure_of(error))


def problem(failure: Failure) -> Response:
    status = failure.status
    body = {"type": "about:blank", "title": status.phrase, "status": status.value, "detail": failure.detail}
    return Response(_dumps(body), status, failure.headers, "application/problem+json")


async def _subtrees(viewer: Viewer, fields: Fields) -> Json:
    return _listing(map(asdict, viewer.subtrees))


async def _browse(viewer: Viewer, fields: Fields) -> Json:
    after = fields.optional("after")
    _, _, key = (after or "").partition(":")
    nodes = await viewer.actor.browse(
        parent=await viewer.overseen_if_given(fields.optional("parent")),
        entity=fields.required("entity"),
        search=fields.optional("search"),
        after=None if after is None else key,
        limit=_limit(fields),
    )
    # The whole name, since a key can be empty, or too large for JavaScript's numbers.
    return _listing(map(asdict, nodes), None if nodes.next is None else nodes[-1].object)


async def _trail(viewer: Viewer, fields: Fields) -> Json:
    return _listing(map(asdict, await viewer.trail(fields.required("object"))))


async def _grantable_roles(viewer: Viewer, fields: Fields) -> Json:
    roles = await viewer.actor.grantable_roles(await viewer.overseen(fields.required("object")))
    return _listing({"role": role, "latest_expiry": latest} for role, latest in roles.items())


async def _grants(viewer: Viewer, fields: Fields) -> Json:
    holder = fields.optional("held_by")
    grants = await viewer.actor.grants(
        obj=await viewer.overseen_if_given(fields.optional("object")),
        within=await viewer.overseen_if_given(fields.optional("within")),
        covering=await viewer.overseen_if_given(fields.optional("covering")),
        subject=fields.optional_subject(),
        held_by=None if holder is None else viewer.asked_about(holder),
        role=fields.optional("role"),
        author=fields.optional("author"),
        expired=fields.flag("expired"),
        derived=fields.flag("derived"),
        after=fields.number("after"),
        limit=_limit(fields),
    )
    return _listing(map(_grant, grants), grants.next)


async def _explain(viewer: Viewer, fields: Fields) -> Json:
    why = await operations.explain(viewer, fields)

    def with_groups(grants: list[Grant]) -> list[Json]:
        return [_grant(grant) | {"via": named_groups(grant.via)} for grant in grants]

    return _named(why, "allowed", "user", "action", "object", "exists", "path", "roles") | {
        "grants": with_groups(why.grants),
        "near": with_groups(why.near),
        "private_at": why.private_at,
        "forbidden_at": why.forbidden_at,
        "forbidden_by": repr(why.forbidden_by) if why.forbidden_by else None,
    }


async def _history(viewer: Viewer, fields: Fields) -> Json:
    changes = await operations.history(viewer, fields, _limit(fields))
    return _listing(map(_change, changes), changes.next)


async def _roles(viewer: Viewer, fields: Fields) -> Json:
    return _listing(
        {"role": role, "actions": sorted(actions), "fixed": role in viewer.actor.model.roles}
        for role, actions in (await viewer.actor.roles()).items()
    )


async def _groups(viewer: Viewer, fields: Fields) -> Json:
    groups = await viewer.actor.groups(after=fields.optional("after"), limit=_limit(fields))
    return _listing(({"group": group.name} for group in groups), groups.next)


async def _members(viewer: Viewer, fields: Fields) -> Json:
    return _listing(map(subject_fields, await viewer.actor.members(fields.group())))


async def _set_role(viewer: Viewer, fields: Fields) -> bool:
    return await viewer.actor.set_role(fields.required("role"), fields.array("actions"))


async def _remove_user(viewer: Viewer, fields: Fields) -> Json:
    removed = await operations.remove_user(viewer, fields)
    return _listing(map(_grant, removed)) | {"remaining": list(map(_grant, removed.remaining))}


def _write(operation: Callable[[Viewer, Fields], Awaitable[bool]], *names: str) -> Call:
    async def handler(viewer: Viewer, fields: Fields) -> Json:
        return {"changed": await operation(viewer, fields)}

    return Call("POST", handler, names)


def _limit(fields: Fields) -> int:
    limit = fields.number("limit")
    if limit is not None and not 1 <= limit <= MAX_LIMIT:
        raise InvalidInput(f"limit is 1 to {MAX_LIMIT}, not {shown(limit)}. For more, pass next as after.")
    return limit or DEFAULT_LIMIT


def _listing(items: Iterable[Json], cursor: object = None) -> Json:
    return {"items": list(items), "next": None if cursor is None else str(cursor)}


def _named(record: object, *names: str) -> Json:
    return {name: getattr(record, name) for name in names}


def _grant(grant: Grant) -> Json:
    terms = _named(grant, "role", "object", "expires", "expired", "author", "created", "source")
    return subject_fields(grant.subject) | terms


def _change(change: Change) -> Json:
    return {
        **_named(change, "at", "actor", "kind", "role", "object", "before", "after"),
        **subject_fields(change.subject),
        "group": change.group.name if change.group else None,
    }


def _dumps(body: Json) -> str:
    return json.dumps(body, default=datetime.isoformat)


_SUBJECT = ("subject_type", "subject")
_PAGED = ("after", "limit")
_RECORDS = (*_SUBJECT, *_PAGED, "role", "object", "within")

CALLS: Final = {
    "subtrees": Call("GET", _subtrees),
    "browse": Call("GET", _browse, ("entity", "parent", "search", *_PAGED)),
    "trail": Call("GET", _trail, ("object",)),
    "grantable_roles": Call("GET", _grantable_roles, ("object",)),
    "grants": Call("GET", _grants, (*_RECORDS, "covering", "held_by", "author", "expired", "derived")),
    "explain": Call("GET", _explain, ("user", "anonymous", "action", "object")),
    "history": Call("GET", _history, (*_RECORDS, "group", "actor", "kind", "since", "until")),
    "roles": Call("GET", _roles),
    "groups": Call("GET", _groups, _PAGED),
    "members": Call("GET", _members, ("group", "of")),
    "grant": _write(operations.grant, *_SUBJECT, "role", "object", "expires"),
    "revoke": _write(operations.revoke, *_SUBJECT, "role", "object"),
    "set_role": _write(_set_role, "role", "actions"),
    "delete_role": _write(operations.delete_role, "role", "drop_grants"),
    "add_member": _write(operations.add_member, "group", "of", *_SUBJECT),
    "remove_member": _write(operations.remove_member, "group", "of", *_SUBJECT),
    "remove_user": Call("POST", _remove_user, ("user", "cascade")),
}

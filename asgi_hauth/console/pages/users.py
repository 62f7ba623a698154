"""Users: what each can reach, and who delegated to whom."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Final

from ...admin.leavers import MOST_REMAINING
from ...core.records import Grant
from ...core.subjects import Grantee, user_id
from .. import operations
from ..fields import Fields
from ..page import PAGE_SIZE, Context
from ..rendering import url
from ..viewer import Viewer

# The picture stays readable, and costs a bounded number of queries. A click on a user carries on from there.
MAX_FOLLOWED: Final = 20
MAX_GRANTS_EACH: Final = 20
MAX_DEPTH: Final = 4


@dataclass
class Box:
    """Someone in the picture, with the grants that put them there. None stands for trusted code."""

    subject: Grantee | None
    grants: list[Grant] = field(default_factory=list)
    below: list[Box] = field(default_factory=list)
    has_more: bool = False
    is_unfollowed: bool = False


async def show_all(viewer: Viewer, fields: Fields) -> Context:
    grants = await viewer.actor.grants(
        author=fields.optional("author"),
        derived=fields.flag("derived"),
        after=fields.number("after"),
        limit=PAGE_SIZE,
    )
    return {"grants": grants, "labels": await viewer.labels_in(grants)}


async def show(viewer: Viewer, fields: Fields) -> Context:
    user = user_id(fields.required("user"))
    held = await viewer.actor.grants(
        held_by=viewer.asked_about(user), after=fields.number("after"), limit=PAGE_SIZE
    )
    derived = await viewer.derived_grants(
        held_by=viewer.asked_about(user), after=fields.number("derived_after"), limit=PAGE_SIZE
    )
    top, handed_on = await _handed_on(viewer, user)
    return {
        "user": user,
        "held": held,
        "derived": derived,
        "givers": _boxes([*held, *derived], lambda grant: grant.author),
        "top": top,
        "labels": await viewer.labels_in([*held, *derived, *handed_on]),
    }


async def confirm_removal(viewer: Viewer, fields: Fields) -> Context:
    viewer.require_administrator()
    return {"user": user_id(fields.required("user"))}


async def remove(viewer: Viewer, fields: Fields) -> str | Context:
    remaining = (await operations.remove_user(viewer, fields)).remaining
    user = fields.required("user")
    if remaining:
        # Not on the user's page, which shows only what lies in the viewer's own part of the tree.
        labels, is_cut = await viewer.labels_in(remaining), len(remaining) == MOST_REMAINING
        return {"user": user, "remaining": remaining, "is_cut": is_cut, "labels": labels}
    return url("", done="user_removed") if user == viewer.id else url("user", user=user, done="user_removed")


async def _handed_on(viewer: Viewer, user: str) -> tuple[Box, list[Grant]]:
    """Breadth first, and each user once: two people can have granted to each other."""
    top, followed, drawn = Box(user), set[str](), list[Grant]()
    queue = [(top, 0)]
    for box, depth in queue:
        if not isinstance(box.subject, str) or box.subject in followed:
            continue
        if len(followed) == MAX_FOLLOWED or depth == MAX_DEPTH:
            box.is_unfollowed = True
            continue
        followed.add(box.subject)
        made = await viewer.actor.grants(author=box.subject, limit=MAX_GRANTS_EACH)
        box.below, box.has_more = _boxes(made, lambda grant: grant.subject), made.next is not None
        queue += [(below, depth + 1) for below in box.below]
        drawn += made
    return top, drawn


def _boxes(grants: Iterable[Grant], whose: Callable[[Grant], Grantee | None]) -> list[Box]:
    boxes: dict[object, Box] = {}
    for grant in grants:
        boxes.setdefault(whose(grant), Box(whose(grant))).grants.append(grant)
    return list(boxes.values())

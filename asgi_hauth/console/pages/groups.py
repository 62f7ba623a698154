"""Groups and their members, for administrators."""

from .. import operations
from ..fields import Fields
from ..page import PAGE_SIZE, Context
from ..rendering import url
from ..viewer import Viewer


async def show_all(viewer: Viewer, fields: Fields) -> Context:
    viewer.require_administrator()
    return {"groups": await viewer.actor.groups(after=fields.optional("after"), limit=PAGE_SIZE)}


async def show(viewer: Viewer, fields: Fields) -> Context:
    viewer.require_administrator()
    group, start = fields.group(), fields.number("start") or 0
    members, end = await viewer.actor.members(group), start + PAGE_SIZE
    grants = await viewer.actor.grants(subject=group, after=fields.number("after"), limit=PAGE_SIZE)
    after = fields.number("derived_after")
    derived = await viewer.derived_grants(subject=group, after=after, limit=PAGE_SIZE)
    return {
        # A removal that failed must not fill in the form that adds.
        "fields": Fields() if fields.flag("remove") else fields,
        "group": group,
        "members": members[start:end],
        "count": len(members),
        "next": end if end < len(members) else None,
        "grants": grants,
        "derived": derived,
        "labels": await viewer.labels_in([*grants, *derived], also=[group.of] if group.of else []),
    }


async def change(viewer: Viewer, fields: Fields) -> str:
    if fields.flag("remove"):
        changed, done = await operations.remove_member(viewer, fields), "member_removed"
    else:
        fields.refuse_padding("subject")
        changed, done = await operations.add_member(viewer, fields), "member_added"
    return url("group", group=fields.required("group"), done=done if changed else "unchanged")

"""The operations that the forms and the JSON API share, each from a request's fields to one call."""

from ..core.records import Change, Explanation, Page, Removal
from ..core.subjects import Anyone, Everyone, Group
from ..errors import InvalidInput
from .fields import Fields
from .viewer import Viewer


async def grant(viewer: Viewer, fields: Fields) -> bool:
    obj = await viewer.overseen(fields.required("object"))
    subject, role = fields.subject(), fields.required("role")
    return await viewer.actor.grant(subject, role, obj, expires=fields.moment("expires"))


async def revoke(viewer: Viewer, fields: Fields) -> bool:
    obj = await viewer.overseen(fields.required("object"))
    return await viewer.actor.revoke(fields.subject(), fields.required("role"), obj)


async def delete_role(viewer: Viewer, fields: Fields) -> bool:
    await viewer.actor.delete_role(fields.required("role"), drop_grants=fields.flag("drop_grants"))
    return True


async def add_member(viewer: Viewer, fields: Fields) -> bool:
    return await viewer.actor.add_member(fields.group(), _member(fields))


async def remove_member(viewer: Viewer, fields: Fields) -> bool:
    return await viewer.actor.remove_member(fields.group(), _member(fields))


async def remove_user(viewer: Viewer, fields: Fields) -> Removal:
    return await viewer.actor.remove_user(fields.required("user"), cascade=fields.flag("cascade"))


async def explain(viewer: Viewer, fields: Fields) -> Explanation:
    obj = await viewer.overseen(fields.required("object"))
    if fields.flag("anonymous") and fields.optional("user") is not None:
        raise InvalidInput("Someone who is not signed in has no id. Clear the user, or ask for them alone.")
    user = None if fields.flag("anonymous") else viewer.asked_about(fields.required("user"))
    return await viewer.actor.explain(user, fields.required("action"), obj)


async def history(viewer: Viewer, fields: Fields, limit: int) -> Page[Change]:
    group = fields.optional("group")
    return await viewer.actor.history(
        obj=await viewer.overseen_if_given(fields.optional("object")),
        within=await viewer.overseen_if_given(fields.optional("within")),
        subject=fields.optional_subject(),
        role=fields.optional("role"),
        group=None if group is None else Group(group),
        actor=fields.optional("actor"),
        kind=fields.optional("kind"),
        since=fields.moment("since"),
        until=fields.moment("until"),
        newest_first=True,
        after=fields.number("after"),
        limit=limit,
    )


def _member(fields: Fields) -> str | Group:
    member = fields.subject()
    if isinstance(member, Everyone):
        raise InvalidInput("Everyone cannot be a member of a group. Grant to everyone directly.")
    if isinstance(member, Anyone):
        raise InvalidInput("Anyone cannot be a member of a group. Name a user or a group.")
    return member

"""Why a user may, or may not, do an action on an object."""

from ...core.records import Node
from .. import operations
from ..fields import Fields
from ..page import Context
from ..viewer import Viewer
from .tree import names_object, search


async def show(viewer: Viewer, fields: Fields) -> Context:
    if not all(fields.optional(name) for name in ("user", "action", "object")):
        return {}
    obj = fields.required("object")
    if not names_object(viewer.actor.model, obj):
        # People know objects by label. We offer the matches and never pick one.
        return {"matches": await search(viewer, obj.strip() or obj)}
    why = await operations.explain(viewer, fields)
    trail = await viewer.trail(why.object) if why.exists else [Node(name, name) for name in why.path]
    return {"why": why, "trail": trail, "overseen": await viewer.actor.labels(why.path)}

"""The history of changes, newest first."""

from .. import operations
from ..fields import Fields
from ..page import PAGE_SIZE, Context
from ..viewer import Viewer


async def show(viewer: Viewer, fields: Fields) -> Context:
    changes = await operations.history(viewer, fields, PAGE_SIZE)
    return {"changes": changes, "labels": await viewer.labels_in(changes)}
